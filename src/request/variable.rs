//! The variables that keys, conditions, costs and templates read from a request.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use http::HeaderName;
use http::header::COOKIE;
use percent_encoding::percent_decode;

use super::path::{Interpretation, Path};
use super::{BadRequest, RequestInfo};
use crate::http::headers::same_name;

/// A value of a request that a config can name, such as `request.header.X-Api-Key`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Variable {
    RemoteAddress,
    Uri,
    Method,
    Host,
    Header(HeaderName),
    Cookie(String),
    Query(String),
    ContentLength,
    /// A `:name` segment of a location, and its place in the path.
    Parameter {
        name: String,
        index: Position,
    },
    Claim(String),
    ClientName,
    Caller,
    Tier,
    Global,
}

/// The index of a `:name` segment. All positions compare equal, so that rules of one name agree
/// even if their locations have the segment in different places.
#[derive(Clone, Copy, Debug, Eq)]
pub struct Position(pub usize);

impl PartialEq for Position {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// The value of a variable in one request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value<'r> {
    Address(IpAddr),
    Bytes(Cow<'r, [u8]>),
    /// A caller known by a token. It never equals one known by a key.
    Subject(Cow<'r, str>),
}

impl Variable {
    /// The variables that take no name of their own, as a config spells them.
    pub const PLAIN: [(&str, Self); 9] = [
        ("remote_address", Self::RemoteAddress),
        ("uri", Self::Uri),
        ("request.method", Self::Method),
        ("request.host", Self::Host),
        ("request.content_length", Self::ContentLength),
        ("tls.client_name", Self::ClientName),
        ("caller", Self::Caller),
        ("tier", Self::Tier),
        ("global", Self::Global),
    ];

    /// `None` if the request has no such value, or an empty one.
    pub fn read<'f>(
        &self,
        info: &'f RequestInfo<'_>,
        interpretation: Interpretation,
    ) -> Result<Option<Value<'f>>, BadRequest> {
        let text = |text: &'f str| Some(Cow::Borrowed(text.as_bytes()));
        let bytes = match self {
            Self::RemoteAddress => return Ok(Some(Value::Address(info.client))),
            Self::Uri => Some(lower_case(info.path.text(interpretation).into())),
            Self::Method => text(info.head.method.as_str()),
            Self::Host => text(&info.host),
            Self::Header(wanted) => {
                let lines = info.head.headers.iter().filter(|(name, _)| same_name(name, wanted));
                // HTTP/2 keeps spaces at the ends, which an HTTP/1.1 upstream would trim.
                self.only_value(lines.map(|(_, value)| value.as_bytes().trim_ascii().into()))?
            }
            Self::Cookie(wanted) => {
                let lines = info.head.headers.get_all(COOKIE).into_iter();
                let cookies = lines.flat_map(|line| pairs(line.as_bytes(), b';'));
                let named = cookies.filter(|(name, _)| name.trim_ascii() == wanted.as_bytes());
                self.only_value(
                    named.map(|(_, value)| percent_decode(unquoted(value.trim_ascii())).into()),
                )?
            }
            Self::Query(wanted) => {
                let parameters = pairs(info.head.uri.query().unwrap_or_default().as_bytes(), b'&');
                let named = parameters.filter(|(name, _)| form_decode(name) == wanted.as_bytes());
                self.only_value(named.map(|(_, value)| form_decode(value)))?
            }
            Self::ContentLength => {
                info.content_length.map(|length| length.to_string().into_bytes().into())
            }
            Self::Parameter { index, .. } => {
                info.path.segments(interpretation).nth(index.0).map(Cow::Borrowed)
            }
            Self::ClientName => info.client_names.first().and_then(|name| text(name)),
            Self::Claim(name) => {
                info.identity()?.claims(name).next().map(|claim| claim.into_bytes().into())
            }
            Self::Caller => {
                return Ok(info.identity()?.caller().or(Some(Value::Address(info.client))));
            }
            Self::Tier => text(info.identity()?.tier()),
            Self::Global => text("global"),
        };
        Ok(bytes.filter(|bytes| !bytes.is_empty()).map(Value::Bytes))
    }

    /// Whether any of its values passes `test`. A certificate or a claim can have several.
    pub fn any(
        &self,
        info: &RequestInfo,
        interpretation: Interpretation,
        test: impl Fn(&Value) -> bool,
    ) -> Result<bool, BadRequest> {
        let passes = |text: &String| test(&Value::Bytes(text.as_bytes().into()));
        Ok(match self {
            Self::ClientName => info.client_names.iter().any(passes),
            Self::Claim(name) => info.identity()?.claims(name).any(|claim| passes(&claim)),
            _ => self.read(info, interpretation)?.is_some_and(|value| test(&value)),
        })
    }

    /// A value that a person wrote, in the form in which this variable is read.
    pub fn comparable(&self, text: &str) -> Vec<u8> {
        match self {
            Self::Uri if text.starts_with('/') => Path::read(text).map_or_else(
                |_| text.into(),
                |path| path.text(Interpretation::NORMAL).to_ascii_lowercase(),
            ),
            Self::Uri | Self::Host => text.to_ascii_lowercase().into(),
            Self::Tier => text.to_lowercase().into(),
            _ => text.into(),
        }
    }

    /// Whether its value could be a credential, and so must not be shown.
    pub fn may_be_secret(&self) -> bool {
        matches!(self, Self::Header(_) | Self::Cookie(_) | Self::Query(_))
    }

    /// A tag for each kind of variable. The tags end up in stored hashes, so they must never
    /// change.
    pub fn kind(&self) -> u16 {
        match self {
            Self::RemoteAddress => 0,
            Self::Uri => 1,
            Self::Method => 2,
            Self::Host => 3,
            Self::Header(_) => 4,
            Self::Cookie(_) => 5,
            Self::Query(_) => 6,
            Self::ContentLength => 7,
            Self::Parameter { .. } => 8,
            Self::Claim(_) => 9,
            Self::ClientName => 10,
            Self::Caller => 11,
            Self::Tier => 12,
            Self::Global => 13,
        }
    }

    /// The upstream might read any of several values, so they have to agree.
    fn only_value<'f>(
        &self,
        mut values: impl Iterator<Item = Cow<'f, [u8]>>,
    ) -> Result<Option<Cow<'f, [u8]>>, BadRequest> {
        let Some(first) = values.next() else { return Ok(None) };
        if values.any(|other| other != first) {
            return Err(BadRequest::Ambiguous(self.to_string().into()));
        }
        Ok(Some(first))
    }
}

impl Value<'_> {
    /// The value as a config would write it.
    pub fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Address(address) => address.to_string().into_bytes().into(),
            Self::Bytes(bytes) => Cow::Borrowed(bytes),
            Self::Subject(subject) => format!("jwt:{subject}").into_bytes().into(),
        }
    }
}

impl fmt::Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "request.header.{name}"),
            Self::Cookie(name) => write!(f, "request.cookie.{name}"),
            Self::Query(name) => write!(f, "request.query.{name}"),
            Self::Parameter { name, .. } => write!(f, "param.{name}"),
            Self::Claim(name) => write!(f, "jwt.{name}"),
            _ => f.write_str(Self::PLAIN.iter().find(|(_, v)| v == self).ok_or(fmt::Error)?.0),
        }
    }
}

fn lower_case(mut bytes: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    if bytes.iter().any(u8::is_ascii_uppercase) {
        bytes.to_mut().make_ascii_lowercase();
    }
    bytes
}

/// `name=value` pairs. One with no `=` has an empty value.
fn pairs(text: &[u8], separator: u8) -> impl Iterator<Item = (&[u8], &[u8])> {
    text.split(move |byte| *byte == separator).map(|pair| {
        let mut halves = pair.splitn(2, |byte| *byte == b'=');
        (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
    })
}

fn unquoted(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value)
}

fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> =
        text.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_decode(&spaced).collect()
}
