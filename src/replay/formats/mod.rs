//! The parsers of access logs, one file a format.
//!
//! The format is detected for each line, so one replay can mix logs of several servers.

mod caddy;
mod combined;
mod json;
mod tidegate;

use super::input::MAX_LINE;
use super::record::Reason;
use super::{Record, Wanted};

/// Parses a line of any format.
pub fn parse_line(line: &[u8], wanted: &Wanted) -> Result<Record, Reason> {
    let record = match line {
        _ if line.len() > MAX_LINE => Err("it is longer than 512 KiB"),
        [b'{', ..] => {
            // `from_utf8` is much faster than the lossy conversion on valid text.
            let text =
                str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Into::into);
            let fields: json::Line = serde_json::from_str(&text).map_err(json::reason)?;
            match &fields.request {
                Some(request) => caddy::parse(&fields, request, wanted),
                None => tidegate::parse(&fields, wanted),
            }
        }
        _ => combined::parse(line, wanted.headers),
    };
    Ok(Record { size: line.len(), ..record? })
}
