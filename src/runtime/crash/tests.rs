//! The binary has no way to panic on demand, so each test runs again in a child process. There it
//! starts a real server, and makes one of its threads or tasks panic.

use std::env;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::*;
use crate::config::{Flags, Source};
use crate::runtime::Server;
use crate::server::Message;
use crate::telemetry::Sink;

/// Set in the child: the directory of its state file.
const DIRECTORY: &str = "TIDEGATE_TEST_DIRECTORY";
const PATIENCE: Duration = Duration::from_secs(30);

/// A log line with this text panics in the task that writes it.
static TRIGGER: OnceLock<&str> = OnceLock::new();

struct PanicOnTrigger;

impl<S: Subscriber> Layer<S> for PanicOnTrigger {
    fn on_event(&self, event: &Event, _: Context<S>) {
        let is_trigger = TRIGGER.get().is_some_and(|text| format!("{event:?}").contains(text));
        assert!(!is_trigger, "injected");
    }
}

/// Panics when it is woken or written to.
struct Mine;

impl std::task::Wake for Mine {
    fn wake(self: Arc<Self>) {
        panic!("injected");
    }
}

impl Write for Mine {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        panic!("injected");
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct FlushOnDrop(Arc<Sink>);

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        self.0.flush();
    }
}

/// The response, or nothing if the connection is closed without one.
fn send(address: SocketAddr, request_line: &str, body: &str) -> String {
    let mut client = TcpStream::connect(address).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = "Host: localhost\r\nConnection: close\r\nContent-Type: application/json";
    let length = body.len();
    let request =
        format!("{request_line} HTTP/1.1\r\n{headers}\r\nContent-Length: {length}\r\n\r\n{body}");
    client.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    let _ = client.read_to_string(&mut response);
    response
}

fn get(server: &Server) -> String {
    send(server.addresses().next().unwrap(), "GET /", "")
}

/// Serves a quota of one request, for as long as `test` runs.
fn serve(directory: &Path, test: impl AsyncFnOnce(Server)) {
    let config = format!(
        "{{ workers 2; max_connections 4; state_file {}/state }}
         * {{ respond 200 ok; rate_limit {{ name once; algorithm quota; period month; limit 1 }} }}",
        directory.display()
    );
    let free = "127.0.0.1:0".parse().ok();
    let source = Source::text("test", config, Flags { listen: free, admin: free, upstream: None });
    let config = source.load().unwrap_or_else(|report| panic!("{}", report.errors[0]));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { test(Server::start(source, config).await.unwrap()).await });
}

/// Runs the current test in a child, which uses up the quota and then calls `inject`. Returns the
/// child's exit code and log, after a second child has found the quota used up.
fn run_in_child(inject: impl AsyncFnOnce(Server)) -> (Option<i32>, String) {
    if let Some(directory) = env::var_os(DIRECTORY) {
        be_child(directory.as_ref(), inject);
    }
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
    let first = command.env(DIRECTORY, directory.path()).output().unwrap();
    let log = String::from_utf8(first.stderr).unwrap();
    let restarted = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(restarted.contains("HTTP/1.1 429"), "the state was not saved:\n{restarted}\n{log}");
    (first.status.code(), log)
}

fn be_child(directory: &Path, inject: impl AsyncFnOnce(Server)) -> ! {
    let sink = Arc::new(Sink::start(Box::new(io::stderr())).unwrap());
    let log = tracing_subscriber::fmt::layer().with_writer(sink.clone());
    tracing_subscriber::registry().with(PanicOnTrigger).with(log).init();
    let is_restart = directory.join("state").exists();
    let test = async |server| {
        println!("{}", get(&server));
        if !is_restart {
            inject(server).await;
        }
    };
    supervise(FlushOnDrop(sink), || serve(directory, test)).unwrap();
    process::exit(0)
}

#[track_caller]
fn assert_fatal(inject: impl AsyncFnOnce(&mut Server)) {
    let (code, log) = run_in_child(async |mut server| {
        inject(&mut server).await;
        tokio::time::sleep(PATIENCE).await;
    });
    assert!(log.contains("so the process exits: injected"), "{log}");
    assert_eq!(code, Some(EXIT_CODE), "{log}");
}

#[track_caller]
fn assert_contained(inject: impl AsyncFnOnce(&Server)) {
    let (code, log) = run_in_child(async |server| {
        inject(&server).await;
        assert!(get(&server).starts_with("HTTP/1.1 429"));
        server.drain().await;
    });
    assert!(log.contains("so one task was dropped: injected"), "{log}");
    assert_eq!(code, Some(0), "{log}");
}

#[test]
fn a_panic_in_a_workers_loop_is_fatal() {
    assert_fatal(async |server| {
        let (done, reply) = tokio::sync::oneshot::channel();
        let (reply, waker) = (Box::leak(Box::new(reply)), Arc::new(Mine).into());
        let mut context = std::task::Context::from_waker(&waker);
        assert!(std::pin::Pin::new(reply).poll(&mut context).is_pending());
        let generation = server.instance.generation.load_full();
        assert!(server.workers.acceptor().send(Message::Switch(generation, done)).is_ok());
    });
}

#[test]
fn a_panic_in_the_accept_loop_is_fatal() {
    assert_fatal(async |server| {
        TRIGGER.set("new connections wait").unwrap();
        let address = server.addresses().next().unwrap();
        // More than `max_connections`. The later ones may find the listener gone.
        std::mem::forget([(); 5].map(|()| TcpStream::connect(address)));
    });
}

#[test]
fn a_panic_in_the_supervisor_is_fatal() {
    assert_fatal(async |_| panic!("injected"));
}

/// Like the sweeper, the state file's writer and Redis.
#[test]
fn a_panic_on_a_background_thread_is_fatal() {
    assert_fatal(async |_| drop(thread::spawn(|| panic!("injected"))));
}

/// Like the admin listener, name resolution, health checks and JWKS fetches.
#[test]
fn a_panic_in_a_background_task_is_fatal() {
    assert_fatal(async |_| drop(tokio::spawn(async { panic!("injected") })));
}

#[test]
fn a_panic_on_a_log_thread_is_fatal() {
    assert_fatal(async |_| Sink::start(Box::new(Mine)).unwrap().send(b"line\n"));
}

#[test]
fn a_panic_in_a_clients_connection_is_contained() {
    assert_contained(async |server| {
        TRIGGER.set("connection closed").unwrap();
        // More than `max_connections`, so each must give its place back.
        for _ in 0..8 {
            assert!(get(server).starts_with("HTTP/1.1 429"));
        }
    });
}

#[test]
fn a_panic_in_an_admin_connection_is_contained() {
    assert_contained(async |server| {
        TRIGGER.set("changed through the admin API").unwrap();
        let admin = server.admin_address().unwrap();
        let reset = move || send(admin, "POST /api/rules/once/reset", r#"{"key":"192.0.2.1"}"#);
        assert_eq!(tokio::task::spawn_blocking(reset).await.unwrap(), "");
    });
}
