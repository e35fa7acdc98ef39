//! Which group a handshake agrees on, and in how many round trips.
//!
//! Each test names its groups, since a system's openssl.cnf may change the default.

use super::*;

const STOCK_GROUPS: &str = "X25519:P-256:P-384";

/// A HelloRetryRequest shows as a second ClientHello in the output of openssl's `-msg`.
fn client_hellos(trace: &str) -> usize {
    trace.matches(", ClientHello").count()
}

/// The page on which `openssl s_server` describes the proxy's connection, and its trace.
fn fetch_from_s_server(arguments: &str) -> (String, String) {
    let port = Port::reserve();
    let line =
        format!("openssl s_server -www -msg -naccept 2 -accept {port} -cert a.pem -key a.key");
    // The first of the two connections is the one that waits for the port.
    let server = Tool::new(&line).args(arguments).with_pems(&["a.pem", "a.key"]).serve_on(&port);
    let proxy = start_tls(config("", &format!("proxy https://{port} {{ ca ca.pem }}")));
    let page = Tool::new(&format!("curl -q -sS http://{}", proxy.address())).stdout();
    drop(proxy);
    (page, server.wait().stdout)
}

#[test]
fn an_ordinary_upstream_takes_one_round_trip() {
    for groups in [STOCK_GROUPS, "X25519"] {
        let (page, trace) = fetch_from_s_server(&format!("-groups {groups}"));
        assert_contains(&page, "New, TLSv1.3");
        assert_eq!(client_hellos(&trace), 1, "{groups}");
    }
}

#[test]
fn an_upstream_without_x25519_or_tls_1_3_is_reached() {
    for (flag, version) in [("-tls1_2", "TLSv1.2"), ("-tls1_3", "TLSv1.3")] {
        for groups in ["P-256", "P-384:P-256"] {
            let (page, _) = fetch_from_s_server(&format!("{flag} -groups {groups}"));
            assert_contains(&page, &format!("New, {version}"));
        }
    }
}
