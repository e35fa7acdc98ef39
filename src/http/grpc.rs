//! What gRPC says in HTTP headers and trailers.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, StatusCode};

use super::headers::is_grpc;

/// From the finest to the coarsest, each with its length in nanoseconds.
const UNITS: [(char, u128); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
/// A `grpc-timeout` has at most eight digits.
const MAX_COUNT: u128 = 99_999_999;

/// The HTTP status for each gRPC code, as Google's API design guide pairs them.
const HTTP_STATUSES: [u16; 17] =
    [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];
const UNKNOWN: u8 = 2;

/// The `grpc-status` among a response's headers or trailers.
pub fn code(fields: &HeaderMap) -> Option<u8> {
    let text = fields.get("grpc-status")?.to_str().unwrap_or_default();
    Some(text.parse().unwrap_or(UNKNOWN))
}

/// The usual HTTP equivalent of a gRPC code.
pub fn http_status(code: u8) -> StatusCode {
    let status = HTTP_STATUSES.get(usize::from(code)).and_then(|it| StatusCode::from_u16(*it).ok());
    status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

/// The status that a response counts as. `None` if it is gRPC's, and has that in its trailers.
pub fn effective_status(status: StatusCode, headers: &HeaderMap) -> Option<StatusCode> {
    match status == StatusCode::OK && is_grpc(headers) {
        true => code(headers).map(http_status),
        false => Some(status),
    }
}

/// Takes the time that a call has waited here off its `grpc-timeout`, so that the upstream gives up
/// when the client does.
pub fn reduce_timeout(headers: &mut HeaderMap, waited: Duration) {
    if let Some(timeout) = headers.get_mut("grpc-timeout")
        && let Some(left) = reduced(timeout, waited)
    {
        *timeout = left;
    }
}

fn reduced(timeout: &HeaderValue, waited: Duration) -> Option<HeaderValue> {
    let text = timeout.to_str().ok()?;
    let nanos = UNITS.iter().find_map(|(unit, length)| {
        Some(u128::from(text.strip_suffix(*unit)?.parse::<u32>().ok()?) * length)
    })?;
    let left = nanos.saturating_sub(waited.as_nanos()).max(1);
    let (unit, length) = UNITS.iter().find(|(_, length)| left / length <= MAX_COUNT)?;
    format!("{}{unit}", left / length).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_loses_the_wait_and_keeps_to_eight_digits() {
        let after_a_second =
            |text| reduced(&HeaderValue::from_static(text), Duration::from_secs(1));
        for (timeout, left) in
            [("5S", "4000000u"), ("1050m", "50000000n"), ("1S", "1n"), ("99999999H", "99999998H")]
        {
            assert_eq!(after_a_second(timeout).unwrap(), left);
        }
        assert_eq!(["", "S", "5", "-1S", "5s"].map(after_a_second), [const { None }; 5]);
    }
}
