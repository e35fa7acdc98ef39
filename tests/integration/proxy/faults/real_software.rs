//! Faults that show only with the habits of a real client or server.

use std::collections::BTreeSet;
use std::fs;

use tempfile::TempDir;

use super::*;

/// gunicorn closes a connection after 2 s idle and does not say so, and a POST can cross the close.
#[test]
fn no_post_is_lost_to_gunicorns_keep_alive_timeout() {
    // The race is 10 ms wide, so most pauses are a millisecond apart, around the close.
    let pauses: Vec<u64> = (1980..2060).chain((2060..3000).step_by(47)).collect();
    let port = Port::reserve();
    let _gunicorn = Tool::new(&format!("gunicorn --threads 4 --bind {port} wsgi_app"))
        .file("wsgi_app.py", include_str!("../../../tools/wsgi_app.py"))
        .serve_on(&port);
    assert_eq!(get("/").send_to(port.address()).status(), 200);

    // An address for each client, so that each has an idle connection of its own.
    let relay = Tool::python("delay_relay.py", &format!("{port} {}", pauses.len())).start();
    relay.expect("\n");
    let relay_ports = fs::read_to_string(relay.directory().join("stdout")).unwrap();
    let hosts: String = (pauses.iter().zip(relay_ports.split_whitespace()))
        .map(|(pause, port)| format!("p{pause}.test {{ proxy http://127.0.0.1:{port} }}\n"))
        .collect();
    let proxy = Tidegate::start(format!("{{ workers 1 }}\n{hosts}"));
    let address = proxy.address();

    let client = |pause: u64| {
        let mut failures = Vec::new();
        for (round, wait) in [pause % 100 * 5, pause, pause].into_iter().enumerate() {
            thread::sleep(Duration::from_millis(wait));
            let name = format!("POST {round} with pauses of {pause} ms");
            let response = post("/", &name).host(&format!("p{pause}.test")).send_to(address);
            if (response.status(), response.text()) != (200, "1") {
                failures.push(format!("{name}: {} {}", response.status(), response.text()));
            }
        }
        failures
    };
    let failures: Vec<_> = thread::scope(|scope| {
        let clients: Vec<_> =
            pauses.iter().map(|&pause| scope.spawn(move || client(pause))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn no_grpc_call_is_lost_to_nginxs_goaway() {
    const CALLS: usize = 400;
    let server = Tool::python("grpc_peer.py", "serve").start();
    let port = Port::reserve();
    let pass = format!("location / {{ grpc_pass 127.0.0.1:{}; }}", server.port());
    let nginx = nginx(&port, "http2", &format!("keepalive_requests 20; {pass}"));
    let proxy = Tidegate::in_front_of(&format!("h2c://{port}"), "");

    let calls = Tool::python("grpc_peer.py", &format!("load {} {CALLS}", proxy.address())).stdout();
    let (passed, failed): (Vec<_>, Vec<_>) = calls.lines().partition(|line| *line == "OK");
    assert_eq!(passed.len(), CALLS, "{failed:#?}");
    eventually("nginx has logged every call", || access_log(&nginx).len() >= CALLS);
    let connections = access_log(&nginx);
    assert_eq!(connections.len(), CALLS, "a call was processed twice");
    assert!(BTreeSet::from_iter(connections).len() >= CALLS / 20, "nginx sent no GOAWAY");
}

/// Chromium repeats any request that gets no byte on a reused connection.
#[test]
fn chromium_does_not_repeat_a_post_whose_response_was_cut() {
    const PAGE: &str = "<link rel=icon href=data:,><body><script>
        function send(method, path) {
            const request = new XMLHttpRequest();
            request.open(method, path, false);
            try { request.send(); return request.status } catch { return 'cut' }
        }
        const rounds = [...Array(10)].map((_, n) => [send('GET', '/'), send('POST', '/pay/' + n)]);
        document.body.textContent = rounds.join(' ');
        </script>";
    let site = Upstream::scripted(|_| {
        let head = "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nCache-Control: no-store";
        format!("{head}\r\nContent-Length: {}\r\n\r\n{PAGE}", PAGE.len()).into()
    });
    let payments = ManualUpstream::start();
    let location = format!("location /pay {{ proxy {} }}", payments.url());
    let proxy = Tidegate::in_front_of(&site.url(), &location);

    let home = TempDir::new().unwrap();
    // Chromium's sandbox does not start as root.
    let for_root = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
    let chromium = Tool::new("env")
        .arg(&format!("HOME={}", home.path().display()))
        .args("chromium --headless --disable-gpu --disable-quic --disable-dev-shm-usage")
        .args("--no-first-run --disable-background-networking --disable-component-update")
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*")
        .args(&format!("--disable-sync {for_root} --dump-dom http://{}/", proxy.address()))
        .start();

    for round in 0..10 {
        let mut server = payments.accept();
        assert_eq!(server.read().target(), format!("/pay/{round}"), "a POST was repeated");
        // Stopped, so that the proxy finds the close together with the bytes before it.
        proxy.signal(Signal::STOP);
        server.write("HTTP/1.1 500 Oops\r\nTransfer-Encoding: chunked\r\n\r\n4\r\noops\r\n");
        drop(server);
        proxy.signal(Signal::CONT);
    }
    assert_contains(&chromium.wait().stdout, &["200,cut"; 10].join(" "));
}

#[test]
fn curl_gets_a_clean_204_over_http2_though_it_had_a_length() {
    for response in [
        "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n{}",
    ] {
        let upstream = Upstream::responding(response);
        let proxy = start_tls(config("", &format!("tls a.pem a.key\nproxy {}", upstream.url())));
        let output = curl(&proxy, "--http2 --include https://localhost/").stdout();
        assert!(output.starts_with("HTTP/2 204") && output.ends_with("\r\n\r\n"), "{output}");
        assert_lacks(&output, "content-length: 2");
    }
}
