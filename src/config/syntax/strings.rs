//! Quoted, raw and multi-line strings: where they end, and what they say.

use kdl::KdlIdentifier;

/// A string as it appears in the text, quotes and all.
pub(super) struct Literal<'a> {
    pub typed: &'a str,
    pub hashes: usize,
    /// If not, `typed` runs to the end of the line, or of the file for a multi-line string.
    pub closed: bool,
    multi_line: bool,
}

impl<'a> Literal<'a> {
    /// The string that `text` starts with, if any.
    pub fn at_start_of(text: &'a str) -> Option<Self> {
        let bytes = text.as_bytes();
        let hashes = count_hashes(bytes);
        if bytes.get(hashes) != Some(&b'"') {
            return None;
        }
        let multi_line = text[hashes..].starts_with("\"\"\"");
        let quotes: &[u8] = if multi_line { b"\"\"\"" } else { b"\"" };
        let mut at = hashes + quotes.len();
        while at < bytes.len() {
            match bytes[at] {
                b'\n' if !multi_line => break,
                // An escaped space swallows all the spaces and line ends after it.
                b'\\' if hashes == 0 => {
                    at += bytes[at + 1..]
                        .iter()
                        .take_while(|b| b.is_ascii_whitespace())
                        .count()
                        .max(1)
                }
                b'"' if bytes[at..].starts_with(quotes)
                    && count_hashes(&bytes[at + quotes.len()..]) >= hashes =>
                {
                    return Some(Self {
                        typed: &text[..at + quotes.len() + hashes],
                        hashes,
                        closed: true,
                        multi_line,
                    });
                }
                _ => {}
            }
            at += 1;
        }
        Some(Self { typed: &text[..at.min(text.len())], hashes, closed: false, multi_line })
    }

    /// The text that would close the string, for an error's fix.
    pub fn closing_quotes(&self) -> String {
        "\"".repeat(if self.multi_line { 3 } else { 1 }) + &"#".repeat(self.hashes.min(16))
    }

    /// What a closed string says, or a message and a fix.
    pub fn value(&self) -> Result<String, (&'static str, &'static str)> {
        let inside = &self.typed[self.hashes + 1..self.typed.len() - self.hashes - 1];
        // kdl is slow, and has nothing to resolve in most strings.
        if inside.bytes().all(|b| matches!(b, b' '..=b'~') && b != b'\\' && b != b'"') {
            return Ok(inside.to_owned());
        }
        KdlIdentifier::parse(self.typed)
            .map(|string| string.value().to_owned())
            .map_err(|_| self.error_and_fix())
    }

    fn error_and_fix(&self) -> (&'static str, &'static str) {
        if self.typed.contains(|c| super::excerpt::is_invisible(c) && !matches!(c, '\t' | '\n')) {
            (
                "this string holds an invisible character",
                r"delete it, or write it as an escape such as `\u{1b}`",
            )
        } else if self.multi_line {
            (
                "this multi-line string is malformed",
                r#"start the text on the line after `"""`, indent it at least as far as the closing `"""`, and write a backslash as `\\`"#,
            )
        } else {
            (
                "this string holds an unknown escape",
                r##"write a backslash as `\\`, or use a raw string: #"C:\path"#"##,
            )
        }
    }
}

fn count_hashes(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|&&b| b == b'#').count()
}
