//! TLS from clients, as curl and openssl speak it.

use super::*;

const HOST: &str = "tls a.pem a.key\nrespond 200 hello";

const THREE_HOSTS: &str = "
    a.example { tls a.pem a.key; respond 200 a }
    b.example, *.b.example { tls b.pem b.key; respond 200 b }
    * { tls self-signed.pem self-signed.key; respond 200 other }";

fn serving(files: &str) -> Tidegate {
    start_tls(config("", &format!("tls {files}\nrespond 200 hello")))
}

#[track_caller]
fn assert_serves(files: &str) {
    assert_eq!(curl(&serving(files), "https://a.example").stdout(), "hello");
}

#[track_caller]
fn error_for(files: &str) -> String {
    let check = Setup::check(site(&format!("tls {files}"))).with_certificates();
    let output = check.file("cut.pem", &pem("a.pem")[..200]).output().exited(1);
    output.stdout + &output.stderr
}

#[test]
fn alpn_gives_curl_the_version_it_asks_for() {
    let proxy = serving("a.pem a.key");
    for version in ["1.1", "2"] {
        let arguments = format!("--http{version} -w :%{{http_version}} https://a.example");
        assert_eq!(curl(&proxy, &arguments).stdout(), format!("hello:{version}"));
    }
}

#[test]
fn http_1_0_is_served_over_tls() {
    assert_eq!(curl(&serving("a.pem a.key"), "--http1.0 https://a.example").stdout(), "hello");
}

#[test]
fn tls_1_2_and_1_3_are_spoken() {
    let proxy = serving("a.pem a.key");
    for (flag, version) in [("-tls1_2", "TLSv1.2"), ("-tls1_3", "TLSv1.3")] {
        let text = exchange(&proxy, flag, "a.example");
        assert_contains(&text, &format!("New, {version}"));
        assert_contains(&text, "200 OK");
    }
}

#[test]
fn tls_1_1_is_refused() {
    let output = s_client(&serving("a.pem a.key"), "-tls1_1 -cipher ALL:@SECLEVEL=0").output();
    assert_contains(&output.stdout, "no peer certificate available");
}

#[test]
fn a_session_is_resumed_in_either_version() {
    let proxy =
        Setup::run(format!("{{ workers 4 }}\n* {{\n{HOST}\n}}")).with_certificates().start();
    for flag in ["-tls1_2", "-tls1_3"] {
        exchange(&proxy, &format!("{flag} -servername a.example -sess_out session"), "a.example");
        let text = exchange(
            &proxy,
            &format!("{flag} -servername a.example -sess_in session"),
            "a.example",
        );
        assert_contains(&text, "Reused, TLS");
        assert_contains(&text, "200 OK");
    }
}

#[test]
fn sni_picks_the_certificate() {
    let proxy = start_tls(THREE_HOSTS);
    for (name, subject) in
        [("a.example", "a"), ("B.Example", "b"), ("x.b.example", "b"), ("c.example", "self-signed")]
    {
        let text = exchange(&proxy, &format!("-servername {name}"), name).replace(' ', "");
        assert_contains(&text, &format!("subject=CN={subject}\n"));
    }
}

#[test]
fn a_client_without_sni_gets_the_certificate_of_the_star() {
    let text = exchange(&start_tls(THREE_HOSTS), "-noservername", "c.example");
    assert_contains(&text.replace(' ', ""), "subject=CN=self-signed");
}

#[test]
fn the_upstream_is_told_that_the_client_used_https() {
    let upstream = Upstream::start();
    let proxy = start_tls(config("", &format!("tls a.pem a.key\nproxy {}", upstream.url())));
    for version in ["--http1.1", "--http2"] {
        curl(&proxy, version).args("https://a.example").stdout();
        assert_eq!(upstream.last().header("x-forwarded-proto"), Some("https"));
    }
}

#[test]
fn large_bodies_pass_both_ways_intact_in_either_version() {
    let echo = Upstream::scripted(|request| {
        let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", request.body.len());
        [head.as_bytes(), &request.body].concat()
    });
    let proxy = start_tls(config("", &format!("tls a.pem a.key\nproxy {}", echo.url())));
    let body: String = (0..400_000).map(|number| format!("{number}\n")).collect();
    proxy.write("body", &body);
    for version in ["--http1.1", "--http2"] {
        let echoed = curl(&proxy, version).args("--data-binary @body https://a.example").stdout();
        assert!(echoed == body, "the body changed on the way, with {version}");
    }
}

#[test]
fn a_refused_upload_sees_its_429_in_either_version() {
    let proxy = start_tls(config("", &format!("{HOST}\nrate_limit {{ rate 1/h }}")));
    proxy.write("body", vec![b'x'; 5_000_000]);
    assert_eq!(curl_status(&proxy, "https://a.example"), 200);
    for version in ["--http1.1", "--http2"] {
        let arguments = format!("{version} -H Expect: --data-binary @body https://a.example");
        assert_contains(&curl(&proxy, &arguments).args("-w %{http_code}").stdout(), "429");
    }
}

#[test]
fn plain_http_to_a_tls_port_gets_400() {
    assert_eq!(get("/").send_to(serving("a.pem a.key").tls_address()).status(), 400);
}

#[test]
fn a_broken_handshake_is_closed_and_harms_nobody() {
    let proxy = serving("a.pem a.key");
    let mut client = Wire::connect(proxy.tls_address());
    client.write(b"\x16\x03\x01\x00\x08\x01\x00\x00\x04junk");
    client.read_until_closed();
    assert_eq!(curl_status(&proxy, "https://a.example"), 200);
}

#[test]
fn an_rsa_key_is_read_as_pkcs1_and_as_pkcs8() {
    assert_contains(pem("pkcs1.key"), "BEGIN RSA PRIVATE KEY");
    assert_serves("rsa.pem pkcs1.key");
    assert_serves("rsa.pem rsa.key");
}

#[test]
fn an_ec_key_is_read_as_sec1_after_its_parameters() {
    assert_contains(pem("sec1.key"), "BEGIN EC PRIVATE KEY");
    assert_serves("a.pem sec1.key");
}

/// One file with a new key of this kind and its self-signed certificate.
fn new_identity(kind: &str) -> String {
    Tool::new("openssl req -x509 -nodes -subj /CN=a.example -keyout - -newkey").args(kind).stdout()
}

#[test]
fn each_documented_kind_of_key_is_served() {
    assert_serves("p384.pem p384.key");
    for kind in ["ec -pkeyopt ec_paramgen_curve:P-521", "ed25519", "rsa:2560"] {
        let setup = Setup::run(config("", "tls new.pem new.pem\nrespond 200 hello"));
        let proxy = setup.file("new.pem", new_identity(kind)).file("ca.pem", pem("ca.pem")).start();
        assert_contains(&exchange(&proxy, "", "a.example"), "200 OK");
    }
}

#[test]
fn another_kind_of_key_is_refused_with_the_kinds_that_work() {
    for kind in ["rsa:1024", "ed448", "ec -pkeyopt ec_paramgen_curve:secp256k1"] {
        let check = Setup::check(site("tls new.pem new.pem")).file("new.pem", new_identity(kind));
        assert_contains(&check.output().exited(1).stderr, "2048 to 8192 bits");
    }
}

#[test]
fn an_ed25519_key_is_read_as_ring_wrote_it() {
    assert_serves("ed25519.pem ring.key");
}

#[test]
fn the_whole_chain_is_sent() {
    assert_serves("fullchain.pem chained.key");
}

#[test]
fn a_chain_is_whole_however_cat_joined_it() {
    let (leaf, intermediate) = pem("fullchain.pem").split_at(pem("chained.pem").len());
    for joint in ["", " ", "\u{feff}", "\n\u{feff}"] {
        let setup = Setup::run(config("", "tls joined.pem chained.key\nrespond 200 hello"));
        let joined = [leaf.trim_end(), joint, intermediate].concat();
        let proxy = setup.with_certificates().file("joined.pem", joined).start();
        assert_eq!(curl(&proxy, "https://a.example").stdout(), "hello", "{joint:?}");
    }
}

#[test]
fn files_with_crlf_are_read() {
    assert_serves("crlf.pem crlf.key");
}

#[test]
fn text_before_a_certificate_is_ignored() {
    assert_serves("annotated.pem a.key");
}

#[test]
fn one_file_may_hold_both_key_and_certificate() {
    assert_serves("combined.pem combined.pem");
}

#[test]
fn a_self_signed_certificate_is_served() {
    let proxy = serving("self-signed.pem self-signed.key");
    assert_eq!(curl_status(&proxy, "--cacert self-signed.pem https://a.example"), 200);
}

#[test]
fn a_key_of_another_certificate_is_a_clear_error() {
    for files in ["a.pem b.key", "a.pem rsa.key", "rsa.pem a.key"] {
        assert_contains(&error_for(files), "does not match");
    }
}

#[test]
fn an_unusable_file_is_named_and_its_key_is_not_printed() {
    for (files, culprit) in [
        ("a.key a.pem", "a.key"),
        ("cut.pem a.key", "cut.pem"),
        ("a.pem gone.key", "gone.key"),
        ("a.pem encrypted.key", "encrypted.key"),
    ] {
        let error = error_for(files);
        assert_contains(&error, culprit);
        assert_lacks(&error, pem("a.key").lines().nth(1).unwrap());
    }
}

#[test]
fn sighup_takes_a_renewed_certificate() {
    let proxy = serving("a.pem a.key");
    proxy.write("a.pem", pem("renewed.pem"));
    proxy.write("a.key", pem("renewed.key"));
    proxy.reload(config("", HOST));
    assert_contains(&exchange(&proxy, "", "a.example").replace(' ', ""), "subject=CN=renewed");
}

#[test]
fn a_half_renewed_pair_leaves_the_old_certificate() {
    let proxy = serving("a.pem a.key");
    proxy.write("a.pem", pem("renewed.pem"));
    assert!(!proxy.try_reload(config("", HOST)));
    assert_contains(&exchange(&proxy, "", "a.example").replace(' ', ""), "subject=CN=a\n");
}

#[test]
fn an_open_connection_outlasts_a_change_of_certificate() {
    let proxy = serving("a.pem a.key");
    let mut client = s_client(&proxy, "-quiet").start();
    client.type_in(get("/").bytes());
    client.expect("hello");
    proxy.reload(config("", "tls renewed.pem renewed.key\nrespond 200 again"));
    client.type_in(get("/").bytes());
    client.expect("again");
}
