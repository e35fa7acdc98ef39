//! One end of an HTTP/1 connection, in raw bytes, for clients and upstreams alike.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::{Request, WAIT_TIMEOUT};

/// A request or a response as it arrived.
#[derive(Clone, Debug)]
pub struct Message {
    /// The request line or the status line.
    pub line: String,
    /// Names are in lower case.
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap()
    }

    /// Every value of a header, in order.
    pub fn all(&self, name: &str) -> Vec<&str> {
        let values = self.headers.iter().filter(|(found, _)| found == name);
        values.map(|(_, value)| str::from_utf8(value).unwrap()).collect()
    }

    /// The value of a header that may come only once.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() <= 1, "{name} is repeated: {values:?}");
        values.first().copied()
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        let Some(value) = self.header(name) else { panic!("no {name} in {}", self.line) };
        value.parse().unwrap()
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    fn is_response(&self) -> bool {
        self.line.starts_with("HTTP/")
    }
}

/// A connection. Reads and writes fail the test rather than block for ever.
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub fn connect(to: SocketAddr) -> Self {
        Self::connect_from(None, to)
    }

    /// With small segments and buffers, so that the kernel holds little for it, as on a slow network.
    pub fn connect_narrowly(to: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None).unwrap();
        socket.set_tcp_mss(1400).and_then(|()| socket.set_recv_buffer_size(16 << 10)).unwrap();
        socket.connect_timeout(&to.into(), WAIT_TIMEOUT).unwrap();
        Self::new(socket.into())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes.as_ref()).unwrap();
    }

    /// Sends a request and reads its response, leaving the connection open.
    pub fn send(&mut self, request: &Request) -> Message {
        self.write(request.bytes());
        self.read()
    }

    /// Reads a message and its body.
    pub fn read(&mut self) -> Message {
        self.try_read().unwrap()
    }

    /// Reads a message up to its blank line.
    pub fn read_head(&mut self) -> Message {
        self.try_read_head().unwrap()
    }

    /// Reads up to and including `marker`, whatever the framing.
    pub fn read_until(&mut self, marker: &str) {
        let mut seen = Vec::new();
        while !seen.ends_with(marker.as_bytes()) {
            self.append(1, &mut seen).unwrap();
        }
    }

    pub fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        self.try_read_bytes(count).unwrap()
    }

    /// Whether the peer neither sends nor closes for this long.
    pub fn is_idle_for(&mut self, time: Duration) -> bool {
        self.0.get_ref().set_read_timeout(Some(time)).unwrap();
        let idle = self.0.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.0.get_ref().set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        idle
    }

    /// Writes `piece` again and again, with a pause between, until the peer has closed.
    #[track_caller]
    pub fn write_until_closed(&mut self, piece: impl AsRef<[u8]>, pause: Duration) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while self.try_write(piece.as_ref()).is_ok() && Instant::now() < deadline {
            thread::sleep(pause);
        }
        assert!(Instant::now() < deadline, "the connection stayed open");
    }

    /// Ends this direction, and leaves the other open.
    pub fn finish_writing(&mut self) {
        self.0.get_ref().shutdown(Shutdown::Write).unwrap();
    }

    pub(super) fn try_read_bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Waits for the peer to close, and returns what it sent until then.
    pub fn read_until_closed(&mut self) -> String {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection stayed open");
        }
        String::from_utf8_lossy(&rest).into_owned()
    }

    pub fn ends_in_a_reset(&mut self) -> bool {
        self.0
            .read_to_end(&mut Vec::new())
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionReset)
    }

    pub(super) fn new(stream: TcpStream) -> Self {
        stream.set_nonblocking(false).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn connect_from(source: Option<IpAddr>, to: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(to), Type::STREAM, None).unwrap();
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into()).unwrap();
        }
        socket.connect_timeout(&to.into(), WAIT_TIMEOUT).unwrap();
        Self::new(socket.into())
    }

    pub(super) fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    pub(super) fn try_read(&mut self) -> io::Result<Message> {
        let mut message = self.try_read_head()?;
        if message.is_response() && matches!(message.status(), 100..=199 | 204 | 304) {
            return Ok(message);
        }
        if message.header("transfer-encoding").is_some() {
            message.body = self.chunks()?;
        } else if let Some(length) = message.header("content-length") {
            self.append(length.parse().unwrap(), &mut message.body)?;
        } else if message.is_response() {
            self.0.read_to_end(&mut message.body)?;
        }
        Ok(message)
    }

    fn try_read_head(&mut self) -> io::Result<Message> {
        let line = String::from_utf8(self.line()?).unwrap();
        let mut headers = Vec::new();
        loop {
            let header = self.line()?;
            let Some(colon) = header.iter().position(|&byte| byte == b':') else {
                return Ok(Message { line, headers, body: Vec::new() });
            };
            let name = str::from_utf8(&header[..colon]).unwrap().to_ascii_lowercase();
            headers.push((name, header[colon + 1..].trim_ascii().to_vec()));
        }
    }

    fn chunks(&mut self) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let size = usize::from_str_radix(str::from_utf8(&self.line()?).unwrap(), 16).unwrap();
            if size == 0 {
                while !self.line()?.is_empty() {}
                return Ok(body);
            }
            self.append(size, &mut body)?;
            self.line()?;
        }
    }

    fn append(&mut self, count: usize, to: &mut Vec<u8>) -> io::Result<()> {
        let start = to.len();
        to.resize(start + count, 0);
        self.0.read_exact(&mut to[start..])
    }

    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        Ok(line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }
}
