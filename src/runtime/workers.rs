//! The threads that serve requests. Each has a runtime, connections and upstream pool of its own.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::thread::JoinHandle;

use slab::Slab;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

use crate::config::{Timeouts, overlap};
use crate::instance::{Generation, Instance};
use crate::server::listener::accept;
use crate::server::listener::accept::{Accepted, Acceptor, Assignment};
use crate::server::{Connection, serve_connection};
use crate::{proxy, telemetry};

/// Inboxes need no bound of their own: connections are counted, and the supervisor awaits replies.
type Inboxes = Arc<[mpsc::UnboundedSender<Message>]>;

/// In an `Rc`, so that a request's hold on it touches no counter that other threads write.
pub type LocalGeneration = Rc<Arc<Generation>>;

pub enum Message {
    Accept(Assignment),
    Serve(std::net::TcpStream, Accepted),
    Switch(Arc<Generation>, oneshot::Sender<()>),
    Drain,
    Stop,
}

/// The supervisor's hold on the workers.
pub struct Workers {
    inboxes: Inboxes,
    threads: Vec<JoinHandle<()>>,
}

/// What the tasks of one thread share.
pub struct Worker {
    pub index: usize,
    pub instance: Arc<Instance>,
    pub inboxes: Inboxes,
    generation: RefCell<LocalGeneration>,
    pub connections: RefCell<Slab<Weak<Connection>>>,
    pub draining: Cell<bool>,
    /// Whatever is still running is being cut off.
    pub has_stopped: Cell<bool>,
}

impl Workers {
    pub fn start(instance: &Arc<Instance>) -> io::Result<Self> {
        let channels = instance.connections.iter().map(|_| mpsc::unbounded_channel());
        let (senders, receivers): (Vec<_>, Vec<_>) = channels.unzip();
        let inboxes: Inboxes = senders.into();
        let mut threads = Vec::new();
        for (index, inbox) in receivers.into_iter().enumerate() {
            let (instance, inboxes) = (instance.clone(), inboxes.clone());
            let (started, start) = std::sync::mpsc::channel();
            let thread = std::thread::Builder::new().name(format!("worker-{index}"));
            threads.push(thread.spawn(move || {
                telemetry::set_stripe(index, inboxes.len());
                let mut builder = tokio::runtime::Builder::new_current_thread();
                // Under load, each look at the sockets finds more work than the default would allow for.
                match builder.enable_all().event_interval(509).build_local(Default::default()) {
                    Ok(runtime) => {
                        drop(started);
                        runtime.block_on(Worker::new(index, instance, inboxes).run(inbox));
                    }
                    Err(error) => drop(started.send(error)),
                }
            })?);
            if let Ok(error) = start.recv() {
                return Err(io::Error::other(format!("cannot start a worker: {error}")));
            }
        }
        Ok(Self { inboxes, threads })
    }

    pub fn accept_on(&self, socket: std::net::TcpListener, address: SocketAddr) -> Acceptor {
        let (acceptor, assignment) = Acceptor::new(socket, address);
        let _ = self.inboxes[0].send(Message::Accept(assignment));
        acceptor
    }

    /// Returns when every worker uses `generation` for its next request.
    pub async fn switch_to(&self, generation: &Arc<Generation>) {
        let mut replies = Vec::new();
        self.tell_all(|| {
            let (done, reply) = oneshot::channel();
            replies.push(reply);
            Message::Switch(generation.clone(), done)
        });
        for reply in replies {
            let _ = reply.await;
        }
    }

    pub fn drain(&self) {
        self.tell_all(|| Message::Drain);
    }

    /// Cuts off whatever is still running.
    pub fn stop(self) {
        self.tell_all(|| Message::Stop);
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }

    fn tell_all(&self, mut message: impl FnMut() -> Message) {
        self.inboxes.iter().for_each(|inbox| drop(inbox.send(message())));
    }
}

impl Worker {
    fn new(index: usize, instance: Arc<Instance>, inboxes: Inboxes) -> Rc<Self> {
        let generation = RefCell::new(Rc::new(instance.generation.load_full()));
        let (connections, draining, has_stopped) = Default::default();
        Rc::new(Self { index, instance, inboxes, generation, connections, draining, has_stopped })
    }

    pub fn generation(&self) -> LocalGeneration {
        self.generation.borrow().clone()
    }

    pub fn timeouts(&self) -> Timeouts {
        self.generation.borrow().config.settings.timeouts
    }

    pub fn serve(self: &Rc<Self>, stream: TcpStream, arrival: Accepted) {
        spawn_local(serve_connection(self.clone(), stream, arrival));
    }

    async fn run(self: Rc<Self>, mut inbox: mpsc::UnboundedReceiver<Message>) {
        spawn_local(proxy::close_idle_connections());
        while let Some(message) = inbox.recv().await {
            match message {
                Message::Accept(assignment) => {
                    drop(spawn_local(accept::run(self.clone(), assignment)))
                }
                Message::Serve(stream, arrival) => {
                    if let Ok(stream) = TcpStream::from_std(stream) {
                        self.serve(stream, arrival);
                    }
                }
                Message::Switch(generation, done) => {
                    self.switch_to(generation);
                    let _ = done.send(());
                }
                Message::Drain => {
                    self.draining.set(true);
                    self.close_where(|_| true);
                }
                Message::Stop => return self.has_stopped.set(true),
            }
        }
    }

    fn switch_to(&self, generation: Arc<Generation>) {
        let previous = self.generation.replace(Rc::new(generation.clone()));
        let listeners = &generation.config.listeners;
        if previous.config.listeners != *listeners {
            self.close_where(|connection| {
                !listeners.iter().any(|l| overlap(l.address, connection.local))
            });
        }
    }

    /// The connections finish what they have begun.
    fn close_where(&self, is_unwanted: impl Fn(&Connection) -> bool) {
        let open: Vec<_> =
            self.connections.borrow().iter().filter_map(|(_, c)| c.upgrade()).collect();
        open.iter()
            .filter(|connection| is_unwanted(connection))
            .for_each(|connection| connection.timeouts.close());
    }
}
