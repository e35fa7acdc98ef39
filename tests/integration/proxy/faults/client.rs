//! A client for each version of HTTP that keeps whatever it gets of a broken response.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::*;
use crate::support::http2::Response;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

/// It keeps its connection for as long as the protocol allows.
pub struct Client {
    proxy: SocketAddr,
    version: Version,
    is_slow: bool,
    http1: Option<BufReader<TcpStream>>,
    http2: Option<Http2>,
}

impl Client {
    pub fn new(proxy: SocketAddr, version: Version, is_slow: bool) -> Self {
        Self { proxy, version, is_slow, http1: None, http2: None }
    }

    /// A POST if there is a body, and otherwise a GET.
    pub fn send(&mut self, case: usize, body: Option<&[u8]>) -> Response {
        let pause = if self.is_slow { Duration::from_millis(50) } else { Duration::ZERO };
        let (path, case) = (format!("/{case}/"), case.to_string());
        if self.version == Version::Http2 {
            let connect = if self.is_slow { Wire::connect_narrowly } else { Wire::connect };
            let client = self.http2.get_or_insert_with(|| Http2::over(connect(self.proxy)));
            let headers = [("x-case", case.as_str())];
            let stream = match body {
                Some(body) => client.post(&path, &headers, body),
                None => client.ask("GET", &path, &headers),
            };
            thread::sleep(pause);
            client.widen(stream, 1 << 20);
            return client.read_response(stream);
        }

        let version = if self.version == Version::Http10 { "1.0" } else { "1.1" };
        let rest = format!("{path} HTTP/{version}\r\nHost: localhost\r\nX-Case: {case}");
        let head = match body {
            Some(body) => format!("POST {rest}\r\nContent-Length: {}\r\n\r\n", body.len()),
            None => format!("GET {rest}\r\n\r\n"),
        };
        let mut connection = self.http1.take().unwrap_or_else(|| self.connect());
        // A failed write shows as a missing response.
        connection.get_mut().write_all(&[head.as_bytes(), body.unwrap_or_default()].concat()).ok();
        thread::sleep(pause);
        let mut response = Response::default();
        match read_response(&mut connection, &mut response) {
            Ok(stays_open) => {
                response.is_complete = true;
                self.http1 = stays_open.then_some(connection);
            }
            Err(error) => assert_ne!(error.kind(), ErrorKind::WouldBlock, "nothing came"),
        }
        response
    }

    fn connect(&self) -> BufReader<TcpStream> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        if self.is_slow {
            socket.set_tcp_mss(1400).and_then(|()| socket.set_recv_buffer_size(16 << 10)).unwrap();
        }
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        socket.connect(&self.proxy.into()).unwrap();
        BufReader::new(socket.into())
    }
}

/// Returns whether the connection stays open.
fn read_response(from: &mut impl BufRead, response: &mut Response) -> io::Result<bool> {
    let head = read_head(from)?;
    response.status = Some(head[0].split(' ').nth(1).unwrap().parse().unwrap());
    if matches!(response.status, Some(204 | 304)) {
        // A flipped bit can make such a status.
    } else if header(&head, "transfer-encoding").is_some() {
        loop {
            let size = usize::from_str_radix(&read_line(from)?, 16).unwrap();
            if size == 0 {
                break;
            }
            append(from, size, &mut response.body)?;
            assert_eq!(read_line(from)?, "", "a chunk is longer than it says");
        }
        read_head(from)?;
    } else if let Some(length) = header(&head, "content-length") {
        append(from, length.parse().unwrap(), &mut response.body)?;
    } else {
        from.read_to_end(&mut response.body)?;
        return Ok(false);
    }
    Ok(head[0].starts_with("http/1.1") && header(&head, "connection") != Some("close"))
}

/// The lines up to a blank one, in lower case.
pub fn read_head(from: &mut impl BufRead) -> io::Result<Vec<String>> {
    let lines = std::iter::repeat_with(|| read_line(from));
    lines.take_while(|line| !line.as_ref().is_ok_and(String::is_empty)).collect()
}

pub fn header<'a>(head: &'a [String], name: &str) -> Option<&'a str> {
    head.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
}

/// Keeps what came, even if that is less than `count`.
pub fn append(from: &mut impl Read, count: usize, to: &mut Vec<u8>) -> io::Result<()> {
    let read = from.take(count as u64).read_to_end(to)?;
    if read < count { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
}

pub fn read_line(from: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    from.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).to_ascii_lowercase())
}
