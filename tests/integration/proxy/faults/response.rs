//! A valid response in either protocol, as a list of parts at which it can be broken.

use crate::support::http2::{DATA, END_HEADERS, END_STREAM, HEADERS};

const CONTINUATION: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Http10Length,
    Http10UntilClose,
    Length,
    UntilClose,
    Chunked,
    ChunkedWithTrailers,
    Http2,
    Http2WithLength,
    Http2WithTrailers,
}

impl Framing {
    pub fn is_http2(self) -> bool {
        matches!(self, Self::Http2 | Self::Http2WithLength | Self::Http2WithTrailers)
    }

    pub fn ends_with_close(self) -> bool {
        matches!(self, Self::Http10UntilClose | Self::UntilClose)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    StatusLine,
    Headers,
    ChunkSize,
    Data,
    ChunkEnd,
    Trailers,
    HeadersFrame,
    ContinuationFrame,
    DataFrame,
    TrailersFrame,
}

impl Kind {
    pub fn is_head(self) -> bool {
        use Kind::*;
        matches!(self, StatusLine | Headers | HeadersFrame | ContinuationFrame)
    }
}

pub struct Part {
    pub kind: Kind,
    pub bytes: Vec<u8>,
}

/// `size` bytes that name their request and their own place, so that no mix-up can look right.
pub fn tagged(tag: &str, size: usize) -> Vec<u8> {
    (0..).flat_map(|place| format!("<{tag}:{place}>").into_bytes()).take(size).collect()
}

/// The body goes in three or more pieces. `length` is what `Content-Length` says, if there is one.
pub fn parts(framing: Framing, stream: u32, status: u16, body: &[u8], length: usize) -> Vec<Part> {
    use Framing::*;
    let mut parts = Vec::new();
    let mut push = |kind, bytes: &[u8]| parts.push(Part { kind, bytes: bytes.into() });
    let pieces: Vec<_> = body.chunks(body.len().div_ceil(3).min(16_384)).collect();

    if framing.is_http2() {
        push(Kind::HeadersFrame, &frame(HEADERS, 0, stream, &field(":status", status)));
        let name = if framing == Http2WithLength { "content-length" } else { "x-length" };
        let rest = frame(CONTINUATION, END_HEADERS, stream, &field(name, length));
        push(Kind::ContinuationFrame, &rest);
        for (index, piece) in pieces.iter().enumerate() {
            let is_last = index + 1 == pieces.len() && framing != Http2WithTrailers;
            push(
                Kind::DataFrame,
                &frame(DATA, if is_last { END_STREAM } else { 0 }, stream, piece),
            );
        }
        if framing == Http2WithTrailers {
            let trailers = frame(HEADERS, END_HEADERS | END_STREAM, stream, &field("x-sum", 7));
            push(Kind::TrailersFrame, &trailers);
        }
        return parts;
    }

    let version = if matches!(framing, Http10Length | Http10UntilClose) { "1.0" } else { "1.1" };
    push(Kind::StatusLine, format!("HTTP/{version} {status} Reason\r\n").as_bytes());
    let headers = match framing {
        Http10Length => format!("Connection: keep-alive\r\nContent-Length: {length}"),
        Length => format!("Content-Length: {length}"),
        Chunked => "Transfer-Encoding: chunked".into(),
        ChunkedWithTrailers => "Trailer: X-Sum\r\nTransfer-Encoding: chunked".into(),
        _ => "Content-Type: text/plain".into(),
    };
    push(Kind::Headers, format!("{headers}\r\n\r\n").as_bytes());
    if !matches!(framing, Chunked | ChunkedWithTrailers) {
        push(Kind::Data, body);
        return parts;
    }
    for piece in pieces {
        push(Kind::ChunkSize, format!("{:x}\r\n", piece.len()).as_bytes());
        push(Kind::Data, piece);
        push(Kind::ChunkEnd, b"\r\n");
    }
    push(Kind::ChunkSize, b"0\r\n");
    push(Kind::Trailers, if framing == Chunked { b"\r\n" } else { b"X-Sum: 7\r\n\r\n" });
    parts
}

pub fn joined(parts: &[Part]) -> Vec<u8> {
    parts.iter().map(|part| &part.bytes[..]).collect::<Vec<_>>().concat()
}

/// A 200 that leaves its connection open.
pub fn whole(is_http2: bool, stream: u32, body: &[u8]) -> Vec<u8> {
    let framing = if is_http2 { Framing::Http2 } else { Framing::Length };
    joined(&parts(framing, stream, 200, body, body.len()))
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A short HPACK literal that is not indexed.
pub fn field(name: &str, value: impl ToString) -> Vec<u8> {
    let value = value.to_string();
    [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
}
