//! One exchange that goes wrong, drawn from a seed, and the bytes that its upstream sends.

use super::client::Version;
use super::response::{Framing, Kind, Part, field, frame, joined, parts, tagged, whole};
use crate::support::http2::{DATA, END_HEADERS, END_STREAM, GOAWAY, HEADERS, RST_STREAM};

const NO_ERROR: u32 = 0;
const INTERNAL_ERROR: u32 = 2;
const REFUSED_STREAM: u32 = 7;
const CANCEL: u32 = 8;

/// SplitMix64, so that a seed means the same in every version of every crate.
pub struct Random(pub u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Fin,
    Rst,
    /// The rest comes only when another request does, for whose response it could be taken.
    Stall,
    /// These bytes come in place of the next HTTP/1 part.
    Malformed(&'static str),
    /// The same for a frame.
    BadFrame(BadFrame),
    ResetStream(u32),
    /// GOAWAY with this code, and then FIN.
    GoAway {
        code: u32,
        covers_request: bool,
    },
    /// GOAWAY that covers the request, and then the rest. This is valid.
    GracefulGoAway,
    /// An HTTP/2 `content-length` that is this far from the truth.
    WrongLength(isize),
    /// The whole response, with these bits of one byte flipped. It may still be valid.
    Flip(u8),
    /// The whole response, and bytes that belong to none.
    ExtraBytes,
    /// The whole response, and then another.
    SecondResponse,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BadFrame {
    DataOnStreamZero,
    PaddingPastTheEnd,
    UnknownHpackIndex,
    UpperCaseName,
}

#[derive(Debug)]
pub struct Case {
    pub id: usize,
    pub client: Version,
    /// It has small buffers, and waits before it reads.
    pub is_slow_reader: bool,
    /// The size of a POST's body, or `None` for a GET.
    pub post: Option<usize>,
    pub upstreams: usize,
    /// Good requests come first, and leave connections to reuse.
    pub is_warm: bool,
    pub framing: Framing,
    pub status: u16,
    pub size: usize,
    pub fault: Fault,
    /// The part in which the fault comes, and the bytes of it that are sent first.
    pub kind: Kind,
    pub part: usize,
    pub offset: usize,
    /// The upstream waits before the fault, so that the proxy reads it apart from the valid bytes.
    pub pauses: bool,
    /// A request that is sent again meets the same fault.
    pub repeats: bool,
}

/// What an upstream writes for the faulty request.
pub struct Script {
    pub before: Vec<u8>,
    pub fault: Vec<u8>,
    /// Sent if another request comes on the connection.
    pub held: Vec<u8>,
}

impl Case {
    pub fn draw(id: usize, random: &mut Random) -> Self {
        use Framing::*;
        let framing = if random.below(5) < 2 {
            random.pick(&[Http2, Http2WithLength, Http2WithTrailers])
        } else {
            let others = random.pick(&[Http10Length, Http10UntilClose, UntilClose]);
            random.pick(&[Length, Chunked, ChunkedWithTrailers, others])
        };
        let mut case = Self {
            id,
            client: random.pick(&[Version::Http10, Version::Http11, Version::Http2]),
            is_slow_reader: random.one_in(4),
            post: random.pick(&[None, None, None, Some(0), Some(30), Some(60_000)]),
            upstreams: random.pick(&[1, 2]),
            is_warm: random.one_in(2),
            framing,
            status: random.pick(&[200, 200, 500]),
            size: random.pick(&[60, 60, 3000, 30_000]),
            fault: Fault::Fin,
            kind: Kind::StatusLine,
            part: 0,
            offset: 0,
            pauses: random.one_in(2),
            repeats: random.one_in(4),
        };
        // Larger than the socket buffers. RST would drop what the upstream has yet to send.
        let is_large = !framing.is_http2() && random.one_in(12);
        if is_large {
            case.size = 400_000;
        }
        let parts = case.parts(1);
        // Retries are decided before the first byte, so that point gets more than its share.
        let is_at_start = random.one_in(5);
        case.part = if is_at_start { 0 } else { random.below(parts.len()) };
        case.kind = parts[case.part].kind;
        case.fault = match case.draw_fault(random) {
            Fault::Rst if is_large => Fault::Fin,
            fault => fault,
        };
        if matches!(case.fault, Fault::Fin | Fault::Rst | Fault::Stall | Fault::Flip(_)) {
            let length = parts[case.part].bytes.len();
            let anywhere = random.below(length);
            let offset = random.pick(&[0, length - 1, anywhere, anywhere]);
            case.offset = if is_at_start { 0 } else { offset };
        }
        case
    }

    fn draw_fault(&self, random: &mut Random) -> Fault {
        use Fault::*;
        let flip = Flip(1 << random.below(8));
        let cut = random.pick(&[Fin, Fin, Fin, Rst, Rst, Stall, Stall, flip]);
        let extra = random.pick(&[ExtraBytes, SecondResponse]);
        if random.one_in(2) || self.framing.ends_with_close() {
            return cut;
        }
        if !self.framing.is_http2() {
            let malformed = malformed(self.kind);
            let is_extra = malformed.is_empty() || random.one_in(4);
            return if is_extra { extra } else { Malformed(random.pick(malformed)) };
        }
        let bad_frame = BadFrame(random.pick(&[
            self::BadFrame::DataOnStreamZero,
            self::BadFrame::PaddingPastTheEnd,
            self::BadFrame::UnknownHpackIndex,
            self::BadFrame::UpperCaseName,
        ]));
        // No other frame may come inside a header block.
        if self.kind == Kind::ContinuationFrame {
            return bad_frame;
        }
        if self.framing == Framing::Http2WithLength && random.one_in(3) {
            return WrongLength(random.pick(&[-1, 1, 1000]));
        }
        let reset = ResetStream(random.pick(&[NO_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL]));
        let code = random.pick(&[NO_ERROR, INTERNAL_ERROR]);
        let go_away = GoAway { code, covers_request: random.one_in(2) };
        random.pick(&[reset, reset, reset, go_away, go_away, GracefulGoAway, bad_frame, extra])
    }

    pub fn body(&self) -> Vec<u8> {
        tagged(&format!("{}-faulty", self.id), self.size)
    }

    pub fn upload(&self) -> Option<Vec<u8>> {
        self.post.map(|size| tagged(&format!("{}-upload", self.id), size))
    }

    /// Whether only the proxy's `timeout` may end the exchange.
    pub fn may_stall(&self) -> bool {
        matches!(self.fault, Fault::Stall | Fault::Flip(_))
    }

    /// Whether the upstream says that it did not process the request.
    pub fn is_unprocessed(&self) -> bool {
        let disowns = matches!(
            self.fault,
            Fault::ResetStream(REFUSED_STREAM) | Fault::GoAway { covers_request: false, .. }
        );
        disowns && self.part == 0
    }

    /// The least and the most of the body that can be known to be valid at the fault.
    pub fn valid_bytes(&self) -> (usize, usize) {
        let parts = self.parts(1);
        let payload = |kind, sent: usize| match kind {
            Kind::Data => sent,
            Kind::DataFrame => sent.saturating_sub(9),
            _ => 0,
        };
        let before = |end: usize| -> usize {
            parts[..end].iter().map(|part| payload(part.kind, part.bytes.len())).sum()
        };
        if let Fault::WrongLength(_) = self.fault {
            return (before(parts.len() - 1), self.size);
        }
        let most = before(self.part) + payload(self.kind, self.offset);
        // A frame counts only once it is whole.
        (if self.framing.is_http2() { before(self.part) } else { most }, most)
    }

    pub fn script(&self, stream: u32) -> Script {
        let parts = self.parts(stream);
        let mut before = joined(&parts);
        let cut = match self.fault {
            // With the last byte, since bytes that come after the next request cannot be told apart.
            Fault::ExtraBytes | Fault::SecondResponse => before.len() - 1,
            _ => joined(&parts[..self.part]).len() + self.offset,
        };
        let mut rest = before.split_off(cut);
        let go_away = |last: u32, code: u32| {
            frame(GOAWAY, 0, 0, &[last, code].map(u32::to_be_bytes).concat())
        };
        let stray = tagged(&format!("{}-stray", self.id), 40);
        let is_http2 = self.framing.is_http2();
        let fault = match self.fault {
            Fault::Fin | Fault::Rst => Vec::new(),
            Fault::Stall => return Script { before, fault: Vec::new(), held: rest },
            Fault::Malformed(text) => text.into(),
            Fault::BadFrame(bad) => bad.bytes(stream),
            Fault::ResetStream(code) => frame(RST_STREAM, 0, stream, &code.to_be_bytes()),
            Fault::GoAway { code, covers_request: true } => go_away(stream, code),
            Fault::GoAway { code, .. } => go_away(stream.saturating_sub(2), code),
            Fault::GracefulGoAway => [go_away(stream, NO_ERROR), rest].concat(),
            Fault::WrongLength(_) => rest,
            Fault::Flip(bits) => {
                rest[0] ^= bits;
                rest
            }
            Fault::ExtraBytes if is_http2 => [rest, frame(DATA, 0, stream, &stray)].concat(),
            Fault::ExtraBytes => [rest, stray].concat(),
            Fault::SecondResponse => [rest, whole(is_http2, stream, &stray)].concat(),
        };
        Script { before, fault, held: Vec::new() }
    }

    fn parts(&self, stream: u32) -> Vec<Part> {
        let error = if let Fault::WrongLength(error) = self.fault { error } else { 0 };
        let length = self.size.strict_add_signed(error);
        parts(self.framing, stream, self.status, &self.body(), length)
    }
}

impl BadFrame {
    fn bytes(self, stream: u32) -> Vec<u8> {
        const PADDED: u8 = 8;
        let headers = |block: &[u8]| frame(HEADERS, END_HEADERS | END_STREAM, stream, block);
        match self {
            Self::DataOnStreamZero => frame(DATA, END_STREAM, 0, b"stray"),
            Self::PaddingPastTheEnd => frame(DATA, PADDED | END_STREAM, stream, b"\xffstray"),
            Self::UnknownHpackIndex => headers(&[0xfe]),
            Self::UpperCaseName => headers(&field("X-Sum", 7)),
        }
    }
}

/// What cannot stand in place of an HTTP/1 part.
fn malformed(kind: Kind) -> &'static [&'static str] {
    match kind {
        Kind::StatusLine => &[
            "SSH-2.0-OpenSSH\r\n\r\n",
            "HTTP/1.1 20 OK\r\n\r\n",
            "HTTP/1.1 099 Low\r\nContent-Length: 0\r\n\r\n",
            "HTTP/1.1 101 Unasked\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
            "\0\0\0\0\r\n\r\n",
        ],
        Kind::Headers => &[
            "Content-Length: -1\r\n\r\nstray",
            "Content-Length: 5x\r\n\r\nstray",
            "Content-Length: 18446744073709551615\r\nContent-Length: 5\r\n\r\nstray",
            "Content-Length: 99999999999999999999\r\n\r\nstray",
            "Content-Length: 2, 5\r\n\r\nstray",
            "X-Nul: a\0b\r\nContent-Length: 5\r\n\r\nstray",
        ],
        Kind::ChunkSize => {
            &["zz\r\n\r\n", "-1\r\n\r\n", "\r\n\r\n", "0x0\r\n\r\n", "10000000000000000\r\n\r\n"]
        }
        Kind::ChunkEnd => &["??0\r\n\r\n", "\r?0\r\n\r\n"],
        Kind::Trailers => &["X-Sum: 7\r?\r\n\r\n", "\r?"],
        _ => &[],
    }
}
