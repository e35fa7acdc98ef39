//! Which group a handshake agrees on, and in how many round trips.
//!
//! Each test names its groups, since a system's openssl.cnf may change the default.

use std::net::TcpStream;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, HandshakeKind, NamedGroup, RootCertStore};

use super::*;

const HOST: &str = "tls a.pem a.key\nrespond 200 hello";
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

#[test]
fn a_client_takes_one_round_trip_whichever_curve_its_key_share_is_for() {
    let proxy = start_tls(config("", HOST));
    for (groups, chosen) in [
        (STOCK_GROUPS, "X25519"),
        ("X25519:P-256:X448:P-521:P-384", "X25519"),
        ("P-256:X25519:P-384", "prime256v1"),
        ("P-384:P-256:X25519", "secp384r1"),
        ("P-384", "secp384r1"),
    ] {
        let trace = exchange(&proxy, &format!("-tls1_3 -msg -groups {groups}"), "a.example");
        assert_contains(&trace, "200 OK");
        assert_eq!(client_hellos(&trace), 1, "{groups}");
        assert_contains(trace.lines().find(|line| line.contains("Temp Key")).unwrap(), chosen);
    }
}

#[test]
fn a_key_share_for_an_unsupported_curve_is_asked_for_again() {
    let proxy = start_tls(config("", HOST));
    for groups in ["P-521:P-384", "X448:X25519:P-384"] {
        let trace = exchange(&proxy, &format!("-tls1_3 -msg -groups {groups}"), "a.example");
        assert_contains(&trace, "200 OK");
        assert_eq!(client_hellos(&trace), 2, "{groups}");
    }
}

#[test]
fn a_session_is_resumed_with_another_curve() {
    let proxy = start_tls(config("", HOST));
    exchange(&proxy, "-groups X25519 -sess_out session", "a.example");
    assert_contains(
        &exchange(&proxy, "-groups P-384 -sess_in session", "a.example"),
        "Reused, TLS",
    );
}

/// rustls is the client, since OpenSSL has ML-KEM only from 3.5.
#[test]
fn a_post_quantum_key_share_is_taken_in_one_round_trip() {
    let proxy = start_tls(config("", HOST));
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(pem("ca.pem").as_bytes()).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = config.with_root_certificates(roots).with_no_client_auth();
    let mut client = ClientConnection::new(config.into(), "a.example".try_into().unwrap()).unwrap();
    client.complete_io(&mut TcpStream::connect(proxy.tls_address()).unwrap()).unwrap();
    assert_eq!(client.handshake_kind(), Some(HandshakeKind::Full));
    assert_eq!(client.negotiated_key_exchange_group().unwrap().name(), NamedGroup::X25519MLKEM768);
}
