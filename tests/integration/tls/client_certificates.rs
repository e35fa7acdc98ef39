//! Hosts that ask who the client is.

use super::*;

const ALICE: &str = "--cert alice.pem --key alice.key https://a.example";
const BOB: &str = "--cert bob.pem --key bob.key https://a.example";
const STRANGER: &str = "--cert stranger.pem --key stranger.key https://a.example";

/// a.example takes the clients of ca.pem, and b.example has these options.
fn two_hosts(options: &str) -> String {
    format!(
        "a.example {{ tls a.pem a.key {{ client_ca ca.pem }}; respond 200 private }}
         b.example, * {{ tls b.pem b.key {{ {options} }}; respond 200 public }}"
    )
}

fn asking(mode: &str, directives: &str) -> Tidegate {
    start_tls(config("", &format!("tls a.pem a.key {{ client_ca ca.pem; {mode} }}\n{directives}")))
}

#[test]
fn a_certificate_from_the_authority_is_served_in_either_version() {
    let proxy = asking("client_auth required", "respond 200");
    for version in ["--http1.1", "--http2"] {
        assert_eq!(curl_status(&proxy, &format!("{version} {ALICE}")), 200);
    }
}

#[test]
fn client_ca_alone_requires_a_certificate() {
    assert_eq!(curl_status(&asking("", "respond 200"), "https://a.example"), 0);
}

#[test]
fn a_certificate_from_another_authority_is_refused() {
    assert_eq!(curl_status(&asking("", "respond 200"), STRANGER), 0);
}

#[test]
fn optional_serves_a_client_without_one() {
    assert_eq!(
        curl_status(&asking("client_auth optional", "respond 200"), "https://a.example"),
        200
    );
}

#[test]
fn the_upstream_gets_the_certificates_name_and_never_the_clients_claim() {
    let upstream = Upstream::start();
    let forward =
        format!("proxy {} {{ request_header X-User {{{{tls.client_name}}}} }}", upstream.url());
    let proxy = asking("client_auth optional", &forward);
    curl(&proxy, ALICE).args("-H X-User:bob").stdout();
    assert_eq!(upstream.last().header("x-user"), Some("alice"));
    curl(&proxy, "-H X-User:bob https://a.example").stdout();
    assert_eq!(upstream.last().header("x-user").unwrap_or_default(), "");
}

#[test]
fn each_name_has_its_own_bucket() {
    let proxy = asking("", "respond 200\nrate_limit { rate 1/h; key tls.client_name }");
    assert_eq!([ALICE, ALICE, BOB].map(|client| curl_status(&proxy, client)), [200, 429, 200]);
}

#[test]
fn another_hosts_handshake_gets_421() {
    let proxy = start_tls(two_hosts(""));
    for version in ["--http1.1", "--http2"] {
        let arguments = format!("{version} -H Host:a.example https://b.example");
        assert_eq!(curl_status(&proxy, &arguments), 421, "{version}");
    }
}

#[test]
fn a_handshake_without_sni_gets_421() {
    assert_contains(
        &exchange(&start_tls(two_hosts("")), "-noservername", "a.example"),
        "HTTP/1.1 421",
    );
}

#[test]
fn a_certificate_that_only_another_host_accepts_gets_421() {
    let proxy = start_tls(two_hosts("client_ca other-ca.pem"));
    let arguments = "-servername b.example -cert stranger.pem -key stranger.key";
    assert_contains(&exchange(&proxy, arguments, "b.example"), "public");
    assert_contains(&exchange(&proxy, arguments, "a.example"), "HTTP/1.1 421");
}

#[test]
fn a_session_from_another_host_does_not_stand_for_a_certificate() {
    let proxy = start_tls(two_hosts(""));
    for flag in ["-tls1_2", "-tls1_3"] {
        exchange(&proxy, &format!("{flag} -servername b.example -sess_out session"), "b.example");
        let text = exchange(
            &proxy,
            &format!("{flag} -servername a.example -sess_in session"),
            "a.example",
        );
        assert_lacks(&text, "200 OK");
    }
}

#[test]
fn a_resumed_session_keeps_its_name() {
    let upstream = Upstream::start();
    let proxy = asking(
        "",
        &format!("proxy {} {{ request_header X-User {{{{tls.client_name}}}} }}", upstream.url()),
    );
    exchange(&proxy, "-cert alice.pem -key alice.key -sess_out session", "a.example");
    assert_contains(&exchange(&proxy, "-sess_in session", "a.example"), "200 OK");
    assert_eq!(upstream.last().header("x-user"), Some("alice"));
}

#[test]
fn a_reload_that_changes_the_authority_shuts_out_an_open_connection() {
    let proxy = start_tls(two_hosts(""));
    let mut client =
        s_client(&proxy, "-quiet -servername a.example -cert alice.pem -key alice.key").start();
    client.type_in(get("/").host("a.example").bytes());
    client.expect("private");
    proxy.write("ca.pem", pem("other-ca.pem"));
    proxy.reload(two_hosts(""));
    client.type_in(get("/").host("a.example").bytes());
    client.expect("HTTP/1.1 421");
}
