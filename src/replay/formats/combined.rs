//! The common and combined formats of nginx, Apache and Tidegate.

use std::borrow::Cow;
use std::net::IpAddr;

use http::header::{REFERER, USER_AGENT};
use http::{HeaderValue, Method, Uri};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::replay::record::{Detail, Reason};
use crate::replay::{Record, record};
use crate::time::WallTime;

const MONTHS: [&[u8]; 12] = [
    b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec",
];
/// How far back from a `]` to look for the time's `[`. Without a bound, a line full of quotes would
/// take quadratic time.
const MAX_TIME_BYTES: usize = 64;

/// `[VHOST] CLIENT IDENT USER [TIME] "REQUEST" STATUS BYTES ["REFERER" "AGENT"] ...`
pub fn parse(line: &[u8], wants_headers: bool) -> Result<Record, Reason> {
    let (who, arrival, rest) =
        around_time(line).ok_or("it has no time like [10/Oct/2026:13:55:36 +0200]")?;
    let (host, client) = host_and_client(who).ok_or("its client is not an IP address")?;
    let (request, rest) = quoted(rest).ok_or("it has no request in quotes")?;
    let (status, rest) = word(rest);
    let status = number(status).filter(|_| status.len() == 3).ok_or("it has no status")?;
    let (_bytes, mut rest) = word(rest);

    let mut record = Record::new(arrival, client, status as u16, Detail::Common);
    record.request = request_line(&unescaped(request));
    record.host = host.and_then(|host| HeaderValue::from_bytes(host).ok());
    record.port = host.and_then(record::port_of);
    if let Some((referer, after)) = quoted(rest)
        && let Some((agent, after)) = quoted(after)
    {
        (record.detail, rest) = (Detail::Combined, after);
        for (name, value) in [(REFERER, referer), (USER_AGENT, agent)] {
            if wants_headers && value != b"-" {
                record.add_header(name, &unescaped(value));
            }
        }
    }
    match word(rest).0 {
        b"verdict=refused" => record.was_refused = true,
        b"verdict=unchecked" => record.request = None,
        _ => {}
    }
    Ok(record)
}

/// Splits a line into what precedes its time, the time, and what follows. The time is found by the
/// quote after it, since a user name can hold brackets but no bare quote.
fn around_time(line: &[u8]) -> Option<(&[u8], WallTime, &[u8])> {
    memchr::memchr_iter(b'"', line).find_map(|quote| {
        let before = line[..quote].trim_ascii_end().strip_suffix(b"]")?;
        let from = before.len().saturating_sub(MAX_TIME_BYTES);
        let open = from + memchr::memrchr(b'[', &before[from..])?;
        Some((&before[..open], time(&before[open + 1..])?, &line[quote..]))
    })
}

fn host_and_client(who: &[u8]) -> Option<(Option<&[u8]>, IpAddr)> {
    let (first, rest) = word(who);
    // A forwarded list starts with the client.
    if let Some(client) = first.strip_suffix(b",") {
        return Some((None, record::address(client)?));
    }
    let second = word(rest).0;
    match (second != b"-").then(|| record::address(second)).flatten() {
        Some(client) => Some((Some(first).filter(|host| *host != b"-"), client)),
        None => Some((None, record::address(first)?)),
    }
}

/// `10/Oct/2026:13:55:36 +0200`, perhaps with a fraction, or ISO 8601.
fn time(text: &[u8]) -> Option<WallTime> {
    if text.get(4) == Some(&b'-') {
        return record::iso_time(std::str::from_utf8(text).ok()?);
    }
    let (local, zone) = word(text);
    let mut fields = local.split(|byte| matches!(byte, b'/' | b':' | b'.'));
    let (day, month) = (small(fields.next()?)?, fields.next()?);
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))? as i8 + 1;
    let year = number(fields.next()?)?.try_into().ok()?;
    let [hour, minute, second] = [(); 3].map(|()| small(fields.next()?));
    let nanos = match fields.next() {
        Some(digits) => number(digits)? * 10i32.pow(9 - digits.len() as u32),
        None => 0,
    };
    // A leap second counts as the one before it.
    let second = second.map(|second| if second == 60 { 59 } else { second });
    let local = DateTime::new(year, month, day, hour?, minute?, second?, nanos).ok()?;
    let time = offset(zone.trim_ascii())?.to_timestamp(local).ok()?;
    time.as_microsecond().try_into().ok().map(WallTime::new)
}

fn offset(zone: &[u8]) -> Option<Offset> {
    let (sign, hours, minutes) = match *zone {
        [sign @ (b'+' | b'-'), a, b, c, d] | [sign @ (b'+' | b'-'), a, b, b':', c, d] => {
            (sign, number(&[a, b])?, number(&[c, d])?)
        }
        _ => return matches!(zone, b"Z" | b"UTC" | b"GMT").then_some(Offset::UTC),
    };
    let seconds = hours * 3600 + minutes * 60;
    Offset::from_seconds(if sign == b'-' { -seconds } else { seconds }).ok()
}

fn request_line(text: &[u8]) -> Option<(Method, Uri)> {
    let (method, rest) = word(text);
    let (target, rest) = word(rest);
    let protocol = rest.trim_ascii();
    let is_http = protocol.is_empty() || protocol.starts_with(b"HTTP/");
    Method::from_bytes(method).ok().filter(|_| is_http).zip(record::target(target))
}

/// The first word, and what follows it.
fn word(text: &[u8]) -> (&[u8], &[u8]) {
    let text = text.trim_ascii_start();
    text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()))
}

/// What is between the quotes, and what follows them.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = text.trim_ascii_start().strip_prefix(b"\"")?;
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += 2;
    }
}

/// nginx writes `\x22`, and Apache `\"`.
fn unescaped(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let mut bytes = Vec::with_capacity(text.len());
    loop {
        let (byte, rest) = match text {
            [] => return bytes.into(),
            [b'\\', b'x', high, low, rest @ ..]
                if let (Some(high), Some(low)) = (hex(high), hex(low)) =>
            {
                (high << 4 | low, rest)
            }
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', byte @ (b'"' | b'\\'), rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}

/// One to nine digits.
fn number(digits: &[u8]) -> Option<i32> {
    let is_number = (1..=9).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0')))
}

fn small(digits: &[u8]) -> Option<i8> {
    number(digits)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::replay::{Wanted, parse_line};
    use crate::testing::seeded;

    const SAMPLES: [&str; 3] = [
        r#"a.example:80 ::1 - bo [10/Oct/2026:13:55:36.5 -0700] "GET /\x22 HTTP/1.1" 200 5 "-" "a\"b""#,
        r#"{"ts":1.7e9,"duration":"1ms","status":200,"request":{"remote_ip":"::1","method":"GET","uri":"/","headers":{"A":["b"]}}}"#,
        r#"{"time":"2026-10-10T13:55:36.000001Z","client":"::1","method":"GET","target":"/","status":200,"duration":1e3,"rules":[]}"#,
    ];

    #[test]
    fn the_longest_time_is_found_behind_any_brackets() {
        let time = "[2026-10-10T13:55:36.123456789+02:00]";
        let line = format!(r#"::1 - [{} {time} "GET /" 200 5"#, "]\"".repeat(1000));
        assert_eq!(parse(line.as_bytes(), false).unwrap().arrival.0, 1_791_633_336_123_456);
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn no_damage_to_a_line_panics(
            sample in 0..SAMPLES.len(),
            edits in prop::collection::vec((0..200usize, 0..4usize, any::<u8>()), 0..5),
        ) {
            let wanted = Wanted { headers: true, rules: Default::default(), plans: Default::default() };
            let mut line = SAMPLES[sample].as_bytes().to_vec();
            prop_assert!(parse_line(&line, &wanted).is_ok());
            for (at, removed, byte) in edits {
                let at = at % line.len();
                line.splice(at..(at + removed).min(line.len()), [byte]);
            }
            let _ = parse_line(&line, &wanted);
        }

        #[test]
        fn what_is_written_is_read_back(
            client: IpAddr,
            second in 0..4_000_000_000i64,
            quarter_hours in -48..=56i32,
            user in r"[a-z \[\]]{1,8}",
            target in "/[a-z0-9/%?=&]{0,20}",
            status in 100..600u16,
            agent in prop::collection::vec(prop_oneof![32..127u8, 128..=255u8], 2..20),
            is_apache: bool,
        ) {
            let (sign, minutes) = (if quarter_hours < 0 { '-' } else { '+' }, quarter_hours.abs() * 15);
            let zone = format!("{sign}{:02}{:02}", minutes / 60, minutes % 60);
            let time = jiff::Timestamp::from_second(second + i64::from(quarter_hours) * 900).unwrap();
            let escaped = agent.iter().map(|byte| match byte {
                b'"' | b'\\' if is_apache => format!("\\{}", char::from(*byte)),
                b'"' | b'\\' | 127.. => format!("\\x{byte:02X}"),
                _ => char::from(*byte).into(),
            });
            let line = format!(
                r#"{client} - {user} [{} {zone}] "PUT {target} HTTP/1.1" {status} - "-" "{}" 0.1"#,
                time.strftime("%d/%b/%Y:%H:%M:%S"),
                escaped.collect::<String>(),
            );
            let record = parse(line.as_bytes(), true).unwrap();
            prop_assert_eq!((record.client, record.status), (client, status));
            prop_assert_eq!(record.arrival.0, second as u64 * 1_000_000);
            prop_assert_eq!(record.request.unwrap().1.to_string(), target);
            prop_assert_eq!(record.headers[0].1.as_bytes(), agent);
        }
    }
}
