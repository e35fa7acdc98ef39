//! Callers that are known by a token.

use serde_json::{Value, json};

use super::signer::{Signer, claims, now, unsigned};
use super::*;

/// A subject is marked, so that the upstream can tell it from a name in the key file.
pub const ALICE: &str = "jwt:alice/pro";
const SECRET: &str = "a-secret-of-thirty-two-bytes-or-more";
const ISSUER: Signer = Signer::Secret(SECRET);
const KEYS: &str = "key,name,tier\nk-alice,alice,free\nk-odd,jwt:alice,free\n";

fn settings(options: &str) -> String {
    format!("jwt {{ secret {SECRET}; {options} }}\napi_keys keys.csv")
}

fn mirror(options: &str) -> Mirror {
    Mirror::start(Setup::run(identifying(&settings(options))).file("keys.csv", KEYS))
}

fn trusting(public_key: &str) -> Mirror {
    Mirror::start(Setup::run(identifying("jwt { public_key key.pem }")).file("key.pem", public_key))
}

fn limited(directives: &str) -> Tidegate {
    Setup::run(rule_under(&settings(""), directives)).file("keys.csv", KEYS).start()
}

fn claiming(changes: Value) -> Request {
    bearer(&ISSUER.token_with(changes))
}

#[test]
fn a_token_signed_with_the_secret_gives_its_subject_and_tier() {
    assert_eq!(mirror("").who(&bearer(&ISSUER.token())), ALICE);
}

#[test]
fn a_public_key_verifies_its_own_tokens_and_no_others() {
    let signers = [Signer::Rsa, Signer::P256, Signer::Ed25519(1), Signer::Ed25519(2)];
    for (trusted, signer) in signers.iter().enumerate() {
        let mirror = trusting(&signer.public_pem());
        let mut expected = [ANONYMOUS; 4];
        expected[trusted] = ALICE;
        assert_eq!(signers.map(|signer| mirror.who(&bearer(&signer.token()))), expected);
    }
}

#[test]
fn a_certificate_serves_as_a_public_key() {
    assert_eq!(trusting(pem("rsa.pem")).who(&bearer(&Signer::Rsa.token())), ALICE);
}

#[test]
fn a_wrong_signature_is_anonymous() {
    assert_eq!(mirror("").who(&bearer(&Signer::Secret("another").token())), ANONYMOUS);
}

#[test]
fn changed_claims_under_a_signature_that_has_passed_are_anonymous() {
    let (mirror, token) = (mirror(""), ISSUER.token());
    assert_eq!(mirror.who(&bearer(&token)), ALICE);
    let changed = unsigned(&json!({ "alg": "HS256" }), &claims(json!({ "tier": "enterprise" })));
    let signature = token.rsplit('.').next().unwrap();
    assert_eq!(mirror.who(&bearer(&format!("{changed}.{signature}"))), ANONYMOUS);
}

#[test]
fn an_unsigned_token_is_anonymous() {
    let mirror = mirror("");
    for algorithm in ["none", "None", "HS256"] {
        let token = unsigned(&json!({ "alg": algorithm }), &claims(json!({})));
        assert_eq!(mirror.who(&bearer(&format!("{token}."))), ANONYMOUS, "{algorithm}");
    }
}

#[test]
fn hs256_with_the_public_key_as_its_secret_is_anonymous() {
    for signer in [Signer::Rsa, Signer::P256, Signer::Ed25519(1)] {
        let public_key = signer.public_pem();
        let mirror = trusting(&public_key);
        for token in [Signer::Secret(&public_key).token(), signer.forged_token()] {
            assert_eq!(mirror.who(&bearer(&token)), ANONYMOUS);
        }
    }
}

#[test]
fn what_is_no_token_is_anonymous() {
    let mirror = mirror("");
    for text in ["", ".", "..", "a.b.c", "e30.e30.", "é.é.é", &"a.".repeat(3000)] {
        assert_eq!(mirror.who(&bearer(text)), ANONYMOUS);
    }
}

#[test]
fn an_expired_token_is_anonymous() {
    assert_eq!(mirror("").who(&claiming(json!({ "exp": now() - 1 }))), ANONYMOUS);
}

#[test]
fn a_token_that_never_expires_is_anonymous() {
    assert_eq!(mirror("").who(&claiming(json!({ "exp": null }))), ANONYMOUS);
}

#[test]
fn a_token_is_anonymous_until_its_nbf() {
    let mirror = mirror("");
    assert_eq!(mirror.who(&claiming(json!({ "nbf": now() + 600 }))), ANONYMOUS);
    assert_eq!(mirror.who(&claiming(json!({ "nbf": now() }))), ALICE);
}

#[test]
fn a_token_that_has_passed_still_expires() {
    let mirror = mirror("");
    let mut request = get("/");
    eventually("a short-lived token passes", || {
        request = claiming(json!({ "exp": now() + 1 }));
        mirror.who(&request) == ALICE
    });
    eventually("it has expired", || mirror.who(&request) == ANONYMOUS);
}

#[test]
fn a_wrong_or_missing_issuer_is_anonymous() {
    let mirror = mirror("issuer https://id.example");
    assert_eq!(mirror.who(&claiming(json!({ "iss": "https://id.example" }))), ALICE);
    for issuer in [json!("https://id.example.org"), json!(null), json!(7), json!([])] {
        assert_eq!(mirror.who(&claiming(json!({ "iss": issuer }))), ANONYMOUS, "{issuer}");
    }
}

#[test]
fn a_wrong_or_missing_audience_is_anonymous() {
    let mirror = mirror("audience api");
    for audience in [json!("api"), json!(["shop", "api"])] {
        assert_eq!(mirror.who(&claiming(json!({ "aud": audience }))), ALICE, "{audience}");
    }
    for audience in [json!("shop"), json!(["shop"]), json!([]), json!(null), json!(7)] {
        assert_eq!(mirror.who(&claiming(json!({ "aud": audience }))), ANONYMOUS, "{audience}");
    }
}

#[test]
fn a_token_with_no_subject_is_anonymous() {
    assert_eq!(mirror("").who(&claiming(json!({ "sub": null }))), ANONYMOUS);
}

#[test]
fn tier_claim_names_the_claim_that_has_the_tier() {
    assert_eq!(
        mirror("tier_claim plan").who(&claiming(json!({ "plan": "Gold" }))),
        "jwt:alice/gold"
    );
}

#[test]
fn from_replaces_the_authorization_header() {
    let (mirror, token) = (mirror("from request.cookie.session"), ISSUER.token());
    assert_eq!(mirror.who(&get("/").header("Cookie", format!("session={token}"))), ALICE);
    assert_eq!(mirror.who(&bearer(&token)), ANONYMOUS);
}

#[test]
fn a_good_token_beats_a_key_and_a_bad_one_leaves_it() {
    let mirror = mirror("");
    let with_both = |changes| claiming(changes).header("X-Api-Key", "k-alice");
    assert_eq!(mirror.who(&with_both(json!({}))), ALICE);
    assert_eq!(mirror.who(&with_both(json!({ "exp": 1 }))), "alice/free");
}

#[test]
fn a_new_secret_at_reload_ends_the_tokens_of_the_old() {
    let (mirror, request) = (mirror(""), bearer(&ISSUER.token()));
    assert_eq!(mirror.who(&request), ALICE);
    mirror.proxy.reload(identifying(&format!("jwt {{ secret new-{SECRET} }}")));
    assert_eq!(mirror.who(&request), ANONYMOUS);
}

#[test]
fn the_tokens_of_one_subject_share_a_bucket() {
    let proxy = limited("key caller; rate 1/h; tier pro { rate 3/h }");
    let tokens = [json!({ "jti": "1" }), json!({ "jti": "2" }), json!({ "sub": "bob" })];
    assert_eq!(tokens.map(|changes| proxy.admitted(2, &claiming(changes))), [2, 1, 2]);
}

#[test]
fn a_claim_can_be_the_key() {
    let proxy = limited("key jwt.org; rate 3/h");
    let members = [("alice", "acme"), ("bob", "acme"), ("eve", "globex")];
    let requests = members.map(|(sub, org)| claiming(json!({ "sub": sub, "org": org })));
    assert_eq!(requests.map(|request| proxy.admitted(2, &request)), [2, 1, 2]);
}

#[test]
fn only_a_verified_claim_earns_an_exemption() {
    let (proxy, admin) = (limited("rate 1/h; skip { jwt.role admin }"), json!({ "role": "admin" }));
    assert_eq!(proxy.admitted(3, &claiming(admin.clone())), 3);
    assert_eq!(proxy.admitted(3, &bearer(&Signer::Secret("another").token_with(admin))), 1);
}

#[test]
fn a_subject_shares_neither_bucket_nor_override_with_a_name_in_the_key_file() {
    let proxy = limited(
        "key caller; rate 1/h; override jwt:alice { rate 4/h }; override alice { rate 2/h }",
    );
    let requests = [bearer(&ISSUER.token()), with_key("k-alice"), with_key("k-odd")];
    assert_eq!(requests.map(|request| proxy.admitted(6, &request)), [4, 2, 1]);
}

#[test]
fn no_token_or_secret_is_logged() {
    let setup = Setup::run(rule_under(&settings(""), "key caller; rate 1/h"));
    let (proxy, token) =
        (setup.file("keys.csv", KEYS).env("RUST_LOG", "debug").start(), ISSUER.token());
    assert_eq!(proxy.admitted(2, &bearer(&token)), 1);
    let shown = proxy.metrics().text + &proxy.stop().stderr;
    for secret in [&token, SECRET, "alice"] {
        assert_lacks(&shown, secret);
    }
}

#[test]
fn a_token_is_known_in_every_spelling_that_an_upstream_might_take() {
    let (mirror, token) = (mirror(""), ISSUER.token());
    let (start, last) = token.split_at(token.len() - 1);
    let spare_bit_set = char::from(last.as_bytes()[0] + 1);
    for value in [
        format!("Bearer {token}="),
        format!("Bearer {start}{spare_bit_set}"),
        format!("Bearer {start} !{last}"),
        format!("Bearer\t{token}"),
        format!("Bearer {token} more"),
        format!("JWT {token}"),
        format!("Bearer {token}=AAAA"),
        format!("Token token=\"{token}\""),
    ] {
        assert_eq!(mirror.who(&get("/").header("Authorization", &value)), ALICE, "{value}");
    }
}

#[test]
fn of_repeated_cookies_the_one_valid_token_counts() {
    let (mirror, token) = (mirror("from request.cookie.session"), ISSUER.token());
    let sending = |values: &[&str]| {
        values
            .iter()
            .fold(get("/"), |request, it| request.header("Cookie", format!("session={it}")))
    };
    assert_eq!(mirror.who(&sending(&["stale", &token])), ALICE);
    assert_eq!(mirror.who(&sending(&["stale", "staler"])), ANONYMOUS);
    let other = ISSUER.token_with(json!({ "sub": "bob" }));
    assert_eq!(mirror.proxy.status(&sending(&[&token, &other])), 400);
    assert_eq!(mirror.proxy.status(&sending(&["a", "b", "c", "d", &token])), 400);
}

#[test]
fn decisions_are_counted_by_type_of_caller() {
    const BY_CALLER: &str = "tidegate_ratelimit_caller_decisions_total";
    let proxy = limited("name api; rate 1/h; key caller");
    let callers = [
        ("jwt", bearer(&ISSUER.token())),
        ("api_key", with_key("k-alice")),
        ("address", with_key("made-up")),
    ];
    for (refusals, (caller_type, request)) in callers.into_iter().enumerate() {
        proxy.admitted(1 + refusals, &request);
        for (outcome, count) in [("allowed", 1), ("rejected", refusals)] {
            let labels = [("rule", "api"), ("caller_type", caller_type), ("outcome", outcome)];
            proxy.expect_metric(BY_CALLER, &labels, count);
        }
    }
    proxy.expect_metric("tidegate_ratelimit_decisions_total", &[("key_type", "other")], 6);
    assert!(!limited("rate 1/h").metrics().has(BY_CALLER));
}
