//! Learns how long an endpoint keeps an idle HTTP/1 connection open.
//!
//! If a server closes a connection just as a request is written to it, nobody can tell whether the
//! request was processed. A POST must not be sent again then, so it is only ever given a connection
//! that is well short of the age at which the server closes them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderValue;

use crate::http::headers::tokens;

/// Until more is known. Common servers keep a connection for 2 seconds or more.
const ASSUMED_SAFE_MILLIS: u64 = 1000;
/// A restart closes connections of any age, and that must not end reuse under load.
const ALWAYS_SAFE_MILLIS: u64 = 20;
/// Servers close idle connections in periodic sweeps, so the age at which they do varies.
const SLACK_MILLIS: u64 = 500;

/// Idle times in milliseconds.
#[derive(Default)]
pub struct KeepAlive {
    /// The longest that a connection has been seen to stay open.
    longest_open: AtomicU64,
    /// The shortest after which the server closed one, or zero if it has not.
    shortest_closed: AtomicU64,
}

impl KeepAlive {
    /// For how long a connection may have been idle, to take a request that cannot be sent again.
    /// `idle_timeout` is when we close it ourselves.
    pub fn safe_idle_time(&self, idle_timeout: Duration) -> Duration {
        let longest_open = self.longest_open.load(Relaxed);
        let assumed = match Duration::from_millis(longest_open + SLACK_MILLIS) >= idle_timeout {
            true => u64::MAX,
            false => ASSUMED_SAFE_MILLIS.max(longest_open / 2),
        };
        Duration::from_millis(match self.shortest_closed.load(Relaxed) {
            0 => assumed,
            closed => assumed.min(closed / 2).max(ALWAYS_SAFE_MILLIS),
        })
    }

    /// A connection is still open after `idle`.
    pub fn note_open(&self, idle: Duration) {
        let idle = idle.as_millis() as u64;
        self.longest_open.fetch_max(idle, Relaxed);
        // The close that was seen earlier cannot have been the server's idle timeout.
        let is_refuted = |closed| (idle > 2 * closed + SLACK_MILLIS).then_some(0);
        let _ = self.shortest_closed.fetch_update(Relaxed, Relaxed, is_refuted);
    }

    /// The server closed a connection that was last seen open after `idle`.
    pub fn note_closed(&self, idle: Duration) {
        let idle = (idle.as_millis() as u64).max(1);
        let is_shorter = |closed| (closed == 0 || idle < closed).then_some(idle);
        let _ = self.shortest_closed.fetch_update(Relaxed, Relaxed, is_shorter);
    }
}

/// How long to keep a connection whose server sent this `Keep-Alive` header: a second less than it
/// says, or half as long if that is more.
pub fn announced_idle_time(header: &HeaderValue) -> Option<Duration> {
    let seconds = tokens(header).find_map(|parameter| {
        let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
        name.trim()
            .eq_ignore_ascii_case("timeout")
            .then(|| value.trim_matches([' ', '"']).parse::<u32>().ok())?
    })?;
    let announced = Duration::from_secs(seconds.into());
    Some(announced.saturating_sub(Duration::from_secs(1)).max(announced / 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn safe_millis(known: &KeepAlive, idle_timeout_seconds: u64) -> u128 {
        known.safe_idle_time(Duration::from_secs(idle_timeout_seconds)).as_millis()
    }

    #[test]
    fn a_server_that_closes_between_two_and_three_seconds_is_never_raced() {
        let known = KeepAlive::default();
        assert_eq!(safe_millis(&known, 4), 1000);
        known.note_open(Duration::from_millis(2990));
        assert_eq!(safe_millis(&known, 4), 1495);
        known.note_closed(Duration::from_millis(2000));
        assert_eq!([3, 4, 60].map(|seconds| safe_millis(&known, seconds)), [1000; 3]);
    }

    #[test]
    fn a_server_that_outlasts_our_own_timeout_is_trusted_throughout() {
        let known = KeepAlive::default();
        known.note_open(Duration::from_millis(3900));
        assert!(safe_millis(&known, 4) > 4000);
        assert_eq!(safe_millis(&known, 60), 1950);
    }

    #[test]
    fn a_restart_is_forgotten_once_a_connection_lasts() {
        let known = KeepAlive::default();
        known.note_closed(Duration::ZERO);
        assert_eq!(safe_millis(&known, 4), 20);
        known.note_open(Duration::from_millis(600));
        assert_eq!(safe_millis(&known, 4), 1000);
    }

    #[test]
    fn an_announced_timeout_leaves_a_margin() {
        let millis = |text| Some(announced_idle_time(&HeaderValue::from_static(text))?.as_millis());
        let headers = ["timeout=5", "max=100, Timeout = \"1\"", "timeout=0", "timeout=-1", "max=5"];
        assert_eq!(headers.map(millis), [Some(4000), Some(500), Some(0), None, None]);
    }
}
