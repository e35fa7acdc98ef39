//! Token keys from a JWKS, in a file or at a URL.

use std::sync::{Arc, Mutex};

use serde_json::json;

use super::jwt::ALICE;
use super::signer::{Signer, jwks, jwks_with_leading_zero};
use super::*;

const OLD: Signer = Signer::Ed25519(1);
const NEW: Signer = Signer::Ed25519(2);

/// An identity provider whose response the test sets.
struct Provider {
    server: Upstream,
    response: Arc<Mutex<String>>,
}

impl Provider {
    fn start(status: u16, body: &str) -> Self {
        let response = Arc::new(Mutex::new(String::new()));
        let shared = response.clone();
        let server = Upstream::scripted(move |_| shared.lock().unwrap().clone().into());
        let provider = Self { server, response };
        provider.set_response(status, body);
        provider
    }

    fn set_response(&self, status: u16, body: &str) {
        *self.response.lock().unwrap() = response(status, body);
    }

    fn config(&self, refresh: &str) -> String {
        fetching(&self.server.url(), refresh)
    }

    /// Waits until a fetch that began after this call has been dealt with.
    fn expect_a_fetch(&self) {
        let before = self.server.requests().len();
        eventually("the keys are fetched", || self.server.requests().len() >= before + 2);
    }
}

fn response(status: u16, body: &str) -> String {
    format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn fetching(server: &str, refresh: &str) -> String {
    identifying(&format!("jwt {{ jwks {server}/keys.json?v=1; refresh {refresh} }}"))
}

fn who(mirror: &Mirror, signer: Signer) -> String {
    mirror.who(&bearer(&signer.token()))
}

fn from_file(keys: &str) -> Mirror {
    Mirror::start(Setup::run(identifying("jwt { jwks keys.json }")).file("keys.json", keys))
}

#[test]
fn each_key_in_a_file_verifies_its_tokens() {
    let signers = [Signer::Rsa, Signer::P256, OLD];
    let mirror = from_file(&jwks(&signers));
    assert_eq!(signers.map(|signer| who(&mirror, signer)), [ALICE; 3]);
    assert_eq!(who(&mirror, NEW), ANONYMOUS);
}

#[test]
fn a_key_of_an_unknown_kind_is_passed_over() {
    let keys = jwks(&[OLD]).replace('[', &format!("[{},", json!({ "kty": "future" })));
    assert_eq!(who(&from_file(&keys), OLD), ALICE);
}

#[test]
fn a_reload_reads_the_file_again() {
    let mirror = from_file(&jwks(&[OLD]));
    mirror.proxy.write("keys.json", jwks(&[NEW]));
    mirror.proxy.reload(identifying("jwt { jwks keys.json }"));
    assert_eq!([OLD, NEW].map(|signer| who(&mirror, signer)), [ANONYMOUS, ALICE]);
}

#[test]
fn keys_from_a_url_serve_the_first_request() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    assert_eq!(who(&Mirror::start(Setup::run(provider.config("1h"))), OLD), ALICE);
    assert_eq!(provider.server.last().target(), "/keys.json?v=1");
}

#[test]
fn an_https_url_is_trusted_through_ca_and_only_so() {
    let site = format!("* {{ tls a.pem a.key; respond 200 #\"{}\"# }}", jwks(&[OLD]));
    let provider = Setup::run(site).with_certificates().start();
    for (ca, expected) in [("ca.pem", ALICE), ("other-ca.pem", ANONYMOUS)] {
        let settings = format!("jwt {{ jwks https://{}/k; ca {ca} }}", provider.tls_address());
        let mirror = Mirror::start(Setup::run(identifying(&settings)).with_certificates());
        assert_eq!(who(&mirror, OLD), expected);
    }
}

#[test]
fn rotation_brings_the_new_key_and_ends_the_tokens_of_the_old() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    let (mirror, old) = (Mirror::start(Setup::run(provider.config("50ms"))), bearer(&OLD.token()));
    assert_eq!(mirror.who(&old), ALICE);
    provider.set_response(200, &jwks(&[NEW]));
    eventually("the new key counts", || who(&mirror, NEW) == ALICE);
    assert_eq!(mirror.who(&old), ANONYMOUS);
}

#[test]
fn the_last_good_set_outlasts_bad_responses() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    let mirror = Mirror::start(Setup::run(provider.config("50ms")));
    for (status, body) in [(500, &*jwks(&[NEW])), (200, "<html>"), (200, r#"{"keys":[]}"#)] {
        provider.set_response(status, body);
        provider.expect_a_fetch();
        assert_eq!(mirror.who(&bearer(&OLD.token_with(json!({ "jti": body })))), ALICE, "{body}");
    }
    mirror.proxy.log_line("JWKS");
}

#[test]
fn the_last_good_set_outlasts_a_reload() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    let mirror = Mirror::start(Setup::run(provider.config("1h")));
    provider.set_response(503, "");
    mirror.proxy.reload(provider.config("1h"));
    assert_eq!(who(&mirror, OLD), ALICE);
}

#[test]
fn with_the_provider_down_at_start_callers_are_anonymous_until_it_is_back() {
    let port = Port::reserve();
    let mirror = Mirror::start(Setup::run(fetching(&format!("http://{port}"), "50ms")));
    assert_eq!(who(&mirror, OLD), ANONYMOUS);
    assert_eq!(health(&mirror.proxy)["status"], "degraded");

    let provider = ManualUpstream::on(port.address());
    let mut fetch = provider.accept();
    fetch.read_head();
    fetch.write(response(200, &jwks(&[OLD])));
    eventually("the key counts", || who(&mirror, OLD) == ALICE);
}

#[test]
fn tokens_with_unknown_keys_do_not_each_cause_a_fetch() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    let mirror = Mirror::start(Setup::run(provider.config("1h")));
    for seed in 10..40 {
        assert_eq!(who(&mirror, Signer::Ed25519(seed)), ANONYMOUS);
    }
    assert!(provider.server.requests().len() < 10);
}

#[test]
fn check_fetches_nothing() {
    let provider = Provider::start(200, &jwks(&[OLD]));
    Setup::check(provider.config("1h")).env("MIRROR", &provider.server.url()).output().exited(0);
    assert_eq!(provider.server.connections(), 0);
}

#[test]
fn a_modulus_with_a_leading_zero_verifies() {
    let setup = Setup::run(identifying("jwt { jwks keys.json }"));
    let mirror = Mirror::start(setup.file("keys.json", jwks_with_leading_zero()));
    assert_eq!(mirror.who(&bearer(&Signer::Rsa.token())), ALICE);
}
