//! Text with `{{variables}}` in it. What a request supplies is escaped, and so stays text.

use http::HeaderValue;

use super::{BadRequest, RequestInfo, Variable};

/// Text with variables, parsed at load time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Template(pub Vec<Piece>);

/// Literal text, a variable of the request, or one that only a refusal has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Text(String),
    Variable(Variable),
    Rule,
    RetryAfter,
    Limit,
    Window,
}

/// What a refusal's templates can say beyond the request.
pub struct RefusalInfo<'a> {
    pub rule: &'a str,
    pub retry_after: Option<u64>,
    pub limit: u64,
    pub window: Option<u64>,
}

/// How values are escaped, which depends on what the text is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escape {
    /// Control characters are percent-encoded, for headers and plain text.
    Plain,
    /// For the inside of a string.
    Json,
    /// For HTML and XML.
    Markup,
}

impl Template {
    /// Fills in the variables. One that the request lacks is left empty.
    pub fn render(
        &self,
        info: &RequestInfo,
        refusal: Option<&RefusalInfo>,
        escape: Escape,
    ) -> Result<Vec<u8>, BadRequest> {
        let mut out = Vec::new();
        let none = if escape == Escape::Json { "null" } else { "" };
        let number = |number: Option<u64>| {
            number.map_or(none.into(), |number| number.to_string()).into_bytes()
        };
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.extend(text.as_bytes()),
                Piece::Variable(variable) => match variable.first(info) {
                    Ok(Some(value)) => escape.write(&value.text(), &mut out),
                    // The request is being refused anyway, so the variable is left empty.
                    Err(error) if refusal.is_none() => return Err(error),
                    _ => {}
                },
                Piece::Rule => {
                    escape.write(refusal.map_or("", |refusal| refusal.rule).as_bytes(), &mut out)
                }
                Piece::RetryAfter => {
                    out.extend(number(refusal.and_then(|refusal| refusal.retry_after)))
                }
                Piece::Limit => out.extend(number(refusal.map(|refusal| refusal.limit))),
                Piece::Window => out.extend(number(refusal.and_then(|refusal| refusal.window))),
            }
        }
        Ok(out)
    }

    /// Renders the value of a header, or `None` if it is empty.
    pub fn header_value(
        &self,
        info: &RequestInfo,
        refusal: Option<&RefusalInfo>,
    ) -> Result<Option<HeaderValue>, BadRequest> {
        let text = self.render(info, refusal, Escape::Plain)?;
        Ok(HeaderValue::from_bytes(text.trim_ascii()).ok().filter(|value| !value.is_empty()))
    }
}

impl Escape {
    /// The escaping that suits a body of this type.
    pub fn for_content_type(content_type: &str) -> Self {
        let content_type = content_type.to_ascii_lowercase();
        let is_any = |kinds: [&str; 2]| kinds.iter().any(|kind| content_type.contains(kind));
        match (is_any(["json", "javascript"]), is_any(["html", "xml"])) {
            (true, _) => Self::Json,
            (_, true) => Self::Markup,
            _ => Self::Plain,
        }
    }

    fn write(self, bytes: &[u8], out: &mut Vec<u8>) {
        let text = String::from_utf8_lossy(bytes);
        for byte in if self == Self::Plain { bytes } else { text.as_bytes() } {
            match (self, byte) {
                (Self::Json, b'"' | b'\\' | b'<' | b'\'' | ..b' ') => {
                    out.extend(format!("\\u{byte:04x}").bytes())
                }
                (Self::Markup, b'<') => out.extend(b"&lt;"),
                (Self::Markup, b'>') => out.extend(b"&gt;"),
                (Self::Markup, b'&') => out.extend(b"&amp;"),
                (Self::Markup, b'"') => out.extend(b"&quot;"),
                (Self::Markup, b'\'') => out.extend(b"&#39;"),
                (Self::Plain | Self::Markup, ..b' ' | 0x7f) => {
                    out.extend(percent_encoding::percent_encode_byte(*byte).bytes())
                }
                _ => out.push(*byte),
            }
        }
    }
}
