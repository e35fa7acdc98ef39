//! One end of an HTTP/2 connection in raw frames, for what an ordinary peer will not send or show.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Instant;

use super::{WAIT_TIMEOUT, Wire};

pub const PREFACE: &str = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const CONTINUATION: u8 = 9;

pub const END_STREAM: u8 = 1;
const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;
const MAX_FRAME: usize = 16_384;

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

/// All that came on one stream.
#[derive(Debug, Default)]
pub struct Response {
    pub status: Option<u16>,
    pub body: Vec<u8>,
    /// It ended with END_STREAM, and not with a reset or with the connection.
    pub is_complete: bool,
}

/// Unless it is told to widen a window, at most 65,535 bytes of bodies come to it.
pub struct Http2 {
    wire: Wire,
    next_stream: u32,
    deadline: Instant,
}

impl Http2 {
    /// By prior knowledge, in clear text.
    pub fn connect(to: SocketAddr) -> Self {
        Self::over(Wire::connect(to))
    }

    /// The server's end, with these settings.
    pub fn accept(mut wire: Wire, settings: &[u8]) -> Self {
        wire.read_until(PREFACE);
        let mut server = Self { wire, next_stream: 2, deadline: Instant::now() + WAIT_TIMEOUT };
        server.write(SETTINGS, 0, 0, settings);
        server
    }

    pub fn over(mut wire: Wire) -> Self {
        wire.write(PREFACE);
        let mut client = Self { wire, next_stream: 1, deadline: Instant::now() + WAIT_TIMEOUT };
        // A header table of size 0, so that each status can be read by itself.
        client.write(SETTINGS, 0, 0, &[0, 1, 0, 0, 0, 0]);
        client
    }

    /// Writing to a closed connection is no failure: the next read shows it.
    pub fn write(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = u32::try_from(payload.len()).unwrap().to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        self.wire.try_write(&frame).ok();
    }

    /// Sends a request that has no body, and returns its stream.
    pub fn ask(&mut self, method: &str, path: &str, headers: &[(&str, &str)]) -> u32 {
        self.open(method, path, headers, END_STREAM)
    }

    /// Sends the head of a POST, and returns its stream.
    pub fn upload(&mut self, headers: &[(&str, &str)]) -> u32 {
        self.open("POST", "/", headers, 0)
    }

    /// Sends a whole POST, whose body must fit the first window, and returns its stream.
    pub fn post(&mut self, path: &str, headers: &[(&str, &str)], body: &[u8]) -> u32 {
        let stream = self.open("POST", path, headers, if body.is_empty() { END_STREAM } else { 0 });
        for (index, piece) in body.chunks(MAX_FRAME).enumerate() {
            let is_last = (index + 1) * MAX_FRAME >= body.len();
            self.write(DATA, if is_last { END_STREAM } else { 0 }, stream, piece);
        }
        stream
    }

    pub fn get(&mut self, path: &str, headers: &[(&str, &str)]) -> Response {
        let stream = self.ask("GET", path, headers);
        self.read_response(stream)
    }

    /// The connection's window too.
    pub fn widen(&mut self, stream: u32, bytes: u32) {
        for stream in [0, stream] {
            self.write(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes());
        }
    }

    pub fn cancel(&mut self, stream: u32) {
        self.write(RST_STREAM, 0, stream, &[0, 0, 0, 8]);
    }

    /// Reads to the end of a stream, and discards what comes on others.
    pub fn read_response(&mut self, stream: u32) -> Response {
        let mut response = Response::default();
        while let Some(frame) = self.read() {
            match frame.kind {
                _ if frame.stream != stream => continue,
                HEADERS => {
                    response.status = response.status.or_else(|| Some(status(&frame.payload)))
                }
                DATA => response.body.extend(frame.payload),
                RST_STREAM => break,
                _ => continue,
            }
            if frame.flags & END_STREAM != 0 {
                response.is_complete = true;
                break;
            }
        }
        response
    }

    #[track_caller]
    pub fn expect(&mut self, kind: u8) -> Frame {
        let frame = std::iter::from_fn(|| self.read()).find(|frame| frame.kind == kind);
        frame.expect("the connection closed first")
    }

    pub fn read_until_closed(&mut self) {
        while self.read().is_some() {}
    }

    /// `None` once the connection has closed. Settings and pings are acknowledged.
    fn read(&mut self) -> Option<Frame> {
        assert!(Instant::now() < self.deadline, "the connection stayed open");
        let head = self.bytes(9)?;
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
        let payload = self.bytes(length as usize)?;
        let frame = Frame { kind: head[3], flags: head[4], stream, payload };
        match (frame.kind, frame.flags) {
            (SETTINGS, 0) => self.write(SETTINGS, ACK, 0, &[]),
            (PING, 0) => self.write(PING, ACK, 0, &frame.payload),
            _ => {}
        }
        Some(frame)
    }

    fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let read = self.wire.try_read_bytes(count);
        read.inspect_err(|error| assert_ne!(error.kind(), ErrorKind::WouldBlock, "nothing came"))
            .ok()
    }

    fn open(&mut self, method: &str, path: &str, headers: &[(&str, &str)], end: u8) -> u32 {
        let stream = self.next_stream;
        self.next_stream += 2;
        let pseudo = [
            (":method", method),
            (":scheme", "http"),
            (":authority", "a.example"),
            (":path", path),
        ];
        let fields = pseudo.iter().chain(headers);
        let block: Vec<_> = fields
            .flat_map(|(name, value)| [vec![0], string(name), string(value)].concat())
            .collect();
        let last = (block.len() - 1) / MAX_FRAME;
        for (index, piece) in block.chunks(MAX_FRAME).enumerate() {
            let (kind, flags) = if index == 0 { (HEADERS, end) } else { (CONTINUATION, 0) };
            self.write(kind, flags | if index == last { END_HEADERS } else { 0 }, stream, piece);
        }
        stream
    }
}

/// An HPACK string with no Huffman coding.
fn string(text: &str) -> Vec<u8> {
    let mut bytes = vec![text.len().min(127) as u8];
    if let Some(mut rest) = text.len().checked_sub(127) {
        while rest >= 128 {
            bytes.push(rest as u8 | 128);
            rest >>= 7;
        }
        bytes.push(rest as u8);
    }
    bytes.extend(text.as_bytes());
    bytes
}

/// The first field of a response's header block.
fn status(block: &[u8]) -> u16 {
    match *block {
        // A change of table size.
        [0x20, ..] => status(&block[1..]),
        [index @ 0x88..=0x8e, ..] => [200, 204, 206, 304, 400, 404, 500][usize::from(index - 0x88)],
        [_, 3, ..] => str::from_utf8(&block[2..5]).unwrap().parse().unwrap(),
        _ => {
            // Huffman: 0 to 2 are themselves in five bits, and 3 to 9 are 25 to 31 in six.
            let mut bits = u32::from_be_bytes([block[2], block[3], *block.get(4).unwrap_or(&0), 0]);
            (0..3).fold(0, |status, _| {
                let (digit, width) =
                    if bits >> 27 < 3 { (bits >> 27, 5) } else { ((bits >> 26) - 22, 6) };
                bits <<= width;
                status * 10 + digit as u16
            })
        }
    }
}
