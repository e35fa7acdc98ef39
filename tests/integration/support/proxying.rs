//! What the tests of `server`, `proxy` and `tls` share: one-host configs, curl and openssl.

use std::time::Duration;

use super::*;

pub const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

/// Long enough for something that should not happen to show itself.
pub const MOMENT: Duration = Duration::from_millis(200);

/// A config with one worker, and so one pool, and one host.
pub fn config(settings: &str, host: &str) -> String {
    format!("{{\nworkers 1\n{settings}\n}}\n* {{\n{host}\n}}\n")
}

pub fn start(settings: &str, host: &str) -> Tidegate {
    Tidegate::start(config(settings, host))
}

/// Serves `config`, with the certificates beside it.
pub fn start_tls(config: impl AsRef<[u8]>) -> Tidegate {
    Setup::run(config).with_certificates().start()
}

/// A proxy and the upstream that the test plays. `options` go in the `proxy` block.
pub fn manual(settings: &str, options: &str) -> (Tidegate, ManualUpstream) {
    let upstream = ManualUpstream::start();
    (start(settings, &format!("proxy {} {{\n{options}\n}}", upstream.url())), upstream)
}

/// Sends the start of a request, and returns the client's and the upstream's ends after its head.
pub fn begin(proxy: &Tidegate, upstream: &ManualUpstream, request: &Request) -> (Wire, Wire) {
    let mut client = proxy.connect();
    client.write(request.bytes());
    let mut server = upstream.accept();
    server.read_head();
    (client, server)
}

pub fn upload() -> Request {
    Request::new("POST", "/").header("Transfer-Encoding", "chunked")
}

/// curl, which trusts ca.pem and finds every name at the proxy's TLS listener.
pub fn curl(proxy: &Tidegate, arguments: &str) -> Tool {
    let line = format!("curl -q -sS --cacert ca.pem --connect-to ::{}", proxy.tls_address());
    Tool::new(&line).args(arguments).in_directory(proxy.path(""))
}

/// The status that [`curl`] gets, or 0 if it gets none.
pub fn curl_status(proxy: &Tidegate, arguments: &str) -> u16 {
    curl(proxy, arguments).args("-o /dev/null -w %{http_code}").output().stdout.parse().unwrap()
}

pub fn s_client(proxy: &Tidegate, arguments: &str) -> Tool {
    let line = format!("openssl s_client -CAfile ca.pem -connect {}", proxy.tls_address());
    Tool::new(&line).args(arguments).in_directory(proxy.path(""))
}

/// What [`s_client`] prints about its handshake and one request for `host`.
pub fn exchange(proxy: &Tidegate, arguments: &str, host: &str) -> String {
    let mut client = s_client(proxy, arguments).args("-ign_eof").start();
    client.type_in(get("/").host(host).header("Connection", "close").bytes());
    client.wait().stdout
}
