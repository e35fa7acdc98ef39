//! The upstreams of one case, which play its script and record what reaches them.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use socket2::SockRef;

use super::case::{Case, Fault};
use super::client::{append, header, read_head, read_line};
use super::response::{frame, whole};
use super::*;
use crate::support::http2::{DATA, END_STREAM, HEADERS, PING, PREFACE, SETTINGS};

const ACK: u8 = 1;
const WINDOW_UPDATE: u8 = 8;

/// A request as an upstream got it.
#[derive(Clone)]
pub struct Arrival {
    pub body: Vec<u8>,
    pub on_reused_connection: bool,
}

/// A case has one request at a time, so upstreams are told what to send and need not decode HPACK.
#[derive(Default)]
struct State {
    /// The body of a good response, or `None` while the faulty request is out.
    good_body: Option<Vec<u8>>,
    arrivals: Vec<Arrival>,
    scripts_playing: usize,
    connections: Vec<std::sync::Weak<TcpStream>>,
}

pub struct Upstreams {
    listeners: Vec<Arc<TcpListener>>,
    state: Arc<Mutex<State>>,
}

impl Upstreams {
    pub fn start(case: &Arc<Case>, addresses: &[SocketAddr]) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let listen = |address| {
            let listener = Arc::new(TcpListener::bind(address).unwrap());
            let (accepting, case, state) = (listener.clone(), case.clone(), state.clone());
            thread::spawn(move || {
                while let Ok((socket, _)) = accepting.accept() {
                    let socket = Arc::new(socket);
                    state.lock().unwrap().connections.push(Arc::downgrade(&socket));
                    let (case, state) = (case.clone(), state.clone());
                    let connection =
                        Connection { case, state, socket, held: Vec::new(), is_reused: false };
                    thread::spawn(move || connection.serve());
                }
            });
            listener
        };
        Self { listeners: addresses.iter().map(listen).collect(), state }
    }

    /// Sets the body of the next response. With `None`, the case's script is played.
    pub fn respond_with(&self, good_body: Option<Vec<u8>>) {
        self.state.lock().unwrap().good_body = good_body;
    }

    /// The requests since the last call, once every script has been played to its end.
    pub fn take_arrivals(&self) -> Vec<Arrival> {
        eventually("the script ends", || self.state.lock().unwrap().scripts_playing == 0);
        std::mem::take(&mut self.state.lock().unwrap().arrivals)
    }
}

impl Drop for Upstreams {
    /// Wakes every thread, so that a run holds descriptors only for the cases in progress.
    fn drop(&mut self) {
        for listener in &self.listeners {
            SockRef::from(listener).shutdown(Shutdown::Both).ok();
        }
        for socket in self.state.lock().unwrap().connections.iter().filter_map(|s| s.upgrade()) {
            socket.shutdown(Shutdown::Both).ok();
        }
    }
}

struct Connection {
    case: Arc<Case>,
    state: Arc<Mutex<State>>,
    socket: Arc<TcpStream>,
    /// The rest of a stalled response, and whatever must wait behind it.
    held: Vec<u8>,
    is_reused: bool,
}

impl Connection {
    fn serve(mut self) -> io::Result<()> {
        self.socket.set_nodelay(true)?;
        let socket = self.socket.clone();
        let mut reader = BufReader::new(&*socket);
        if self.case.framing.is_http2() {
            self.serve_http2(&mut reader)
        } else {
            self.serve_http1(&mut reader)
        }
    }

    fn serve_http1(&mut self, reader: &mut BufReader<&TcpStream>) -> io::Result<()> {
        loop {
            let head = read_head(reader)?;
            let mut body = Vec::new();
            if let Some(length) = header(&head, "content-length") {
                append(reader, length.parse().unwrap(), &mut body)?;
            } else if header(&head, "transfer-encoding").is_some() {
                let mut size = 1;
                while size > 0 {
                    size = usize::from_str_radix(&read_line(reader)?, 16).unwrap();
                    append(reader, size, &mut body)?;
                    read_line(reader)?;
                }
            }
            self.respond(0, body)?;
        }
    }

    fn serve_http2(&mut self, reader: &mut BufReader<&TcpStream>) -> io::Result<()> {
        append(reader, PREFACE.len(), &mut Vec::new())?;
        self.write(&frame(SETTINGS, 0, 0, &[]))?;
        self.write(&frame(WINDOW_UPDATE, 0, 0, &(1_u32 << 20).to_be_bytes()))?;
        let mut bodies = HashMap::<u32, Vec<u8>>::new();
        loop {
            let (mut head, mut payload) = (Vec::new(), Vec::new());
            append(reader, 9, &mut head)?;
            let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
            append(reader, length as usize, &mut payload)?;
            let (kind, flags) = (head[3], head[4]);
            let stream = u32::from_be_bytes(head[5..].try_into().unwrap());
            match (kind, flags) {
                (SETTINGS, 0) => self.write(&frame(SETTINGS, ACK, 0, &[]))?,
                (PING, 0) => self.write(&frame(PING, ACK, 0, &payload))?,
                (DATA, _) => bodies.entry(stream).or_default().extend(payload),
                _ => {}
            }
            if matches!(kind, HEADERS | DATA) && flags & END_STREAM != 0 {
                self.respond(stream, bodies.remove(&stream).unwrap_or_default())?;
            }
        }
    }

    /// An error ends the connection.
    fn respond(&mut self, stream: u32, body: Vec<u8>) -> io::Result<()> {
        let mut state = self.state.lock().unwrap();
        let is_spared = !state.arrivals.is_empty() && !self.case.repeats;
        let good_body = state.good_body.clone().or_else(|| is_spared.then(|| self.case.body()));
        state.arrivals.push(Arrival { body, on_reused_connection: self.is_reused });
        state.scripts_playing += 1;
        drop(state);

        self.is_reused = true;
        let held = std::mem::take(&mut self.held);
        let played = self.write(&held).and_then(|()| match good_body {
            Some(body) => self.write(&whole(self.case.framing.is_http2(), stream, &body)),
            None => self.play(stream),
        });
        self.state.lock().unwrap().scripts_playing -= 1;
        if played.is_err() && self.case.fault != Fault::Rst {
            // Closing with unread bytes would turn the FIN into an RST.
            io::copy(&mut &*self.socket, &mut io::sink())?;
        }
        played
    }

    fn play(&mut self, stream: u32) -> io::Result<()> {
        let mut script = self.case.script(stream);
        if self.case.pauses {
            self.write(&std::mem::take(&mut script.before))?;
            thread::sleep(Duration::from_millis(20));
        }
        self.write(&[script.before, script.fault].concat())?;
        self.held = script.held;
        match self.case.fault {
            Fault::Rst => SockRef::from(&self.socket).set_linger(Some(Duration::ZERO))?,
            Fault::Fin | Fault::GoAway { .. } => self.socket.shutdown(Shutdown::Write)?,
            // A frame that has grown would swallow the next response, and no proxy could tell.
            Fault::Flip(_) if self.case.framing.is_http2() => {
                self.socket.shutdown(Shutdown::Write)?;
            }
            _ => return Ok(()),
        }
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.held.is_empty() {
            return (&*self.socket).write_all(bytes);
        }
        self.held.extend(bytes);
        Ok(())
    }
}
