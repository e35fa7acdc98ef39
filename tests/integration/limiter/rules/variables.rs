//! Each variable as a key, keys of several parts, and keys that are missing.

use super::*;

fn keyed(store: &Store, directives: &str) -> Proxy {
    store.start(rule(&format!("rate 1/h; key {directives}")))
}

/// Requires that `same` shares the bucket of `first`, and that `other` does not.
#[track_caller]
fn assert_groups(proxy: &Proxy, first: Request, same: Request, other: Request) {
    assert_eq!([first, same, other].map(|request| proxy.status(&request)), [200, 429, 200]);
}

fn cookie(value: &str) -> Request {
    get("/").header("Cookie", value)
}

fn pair(a: &str, b: &str) -> Request {
    get("/").header("A", a).header("B", b)
}

fn the_method_is_a_key(store: &Store) {
    assert_groups(&keyed(store, "request.method"), get("/a"), get("/b"), post("/a", ""));
}

fn the_host_is_a_key_whatever_its_case_port_or_last_dot(store: &Store) {
    let [a, same, b] = ["a.example", "A.Example.:81", "b.example"].map(|name| get("/").host(name));
    assert_groups(&keyed(store, "request.host"), a, same, b);
}

fn a_cookie_is_a_key_wherever_it_stands(store: &Store) {
    let same = cookie("x=1").header("Cookie", "y=2; id=a; z=3");
    assert_groups(&keyed(store, "request.cookie.id"), cookie("id=a"), same, cookie("xid=a; id=b"));
}

fn quotes_around_a_cookie_earn_no_new_bucket(store: &Store) {
    let proxy = keyed(store, "request.cookie.id");
    assert_groups(&proxy, cookie("id=a"), cookie("id=\"a\""), cookie("id=b"));
}

fn a_query_parameter_is_a_key_however_it_is_encoded(store: &Store) {
    let proxy = keyed(store, "request.query.id");
    assert_groups(&proxy, get("/?id=a+b"), get("/x?y=1&%69d=%61%20b"), get("/?xid=a+b&id=c"));
}

fn the_content_length_is_a_key(store: &Store) {
    let proxy = keyed(store, "request.content_length");
    assert_groups(&proxy, post("/", "aa"), post("/", "bb"), post("/", "ccc"));
}

fn a_path_parameter_is_a_key_however_it_is_encoded(store: &Store) {
    let proxy = store.start(site("location /users/:id { rate_limit { rate 1/h; key param.id } }"));
    assert_groups(&proxy, get("/users/a"), get("//users/%61/posts"), get("/users/b"));
}

fn a_path_parameter_earns_no_new_bucket_from_a_semicolon(store: &Store) {
    let proxy = store.start(site("location /users/:id { rate_limit { rate 1/h; key param.id } }"));
    assert_groups(&proxy, get("/users/a"), get("/users/a;v=1"), get("/users/b"));
}

fn a_claim_of_a_verified_token_is_a_key(store: &Store) {
    let settings = format!("jwt {{ secret {SECRET} }}");
    let proxy = store.start_with(&settings, rule("rate 1/h; key jwt.org"));
    let [a, same, other] = [("ann", "acme"), ("bob", "acme"), ("ann", "zeta")]
        .map(|(subject, org)| bearer(&format!(r#""sub":"{subject}","org":"{org}""#)));
    assert_groups(&proxy, a, same, other);
}

const SECRET: &str = "a-secret-of-at-least-thirty-two-bytes";

/// A request with a valid token that has these claims.
fn bearer(claims: &str) -> Request {
    let payload = format!(r#"{{{claims},"exp":{}}}"#, unix_time() + 3600);
    let signed = [r#"{"alg":"HS256"}"#, &payload].map(|part| base64url(part.as_bytes())).join(".");
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, SECRET.as_bytes());
    let signature = base64url(aws_lc_rs::hmac::sign(&key, signed.as_bytes()).as_ref());
    get("/").header("Authorization", format!("Bearer {signed}.{signature}"))
}

fn base64url(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let bit = |n: usize| bytes.get(n / 8).map_or(0, |byte| usize::from(byte >> (7 - n % 8) & 1));
    let digit = |start| (start..start + 6).fold(0, |digit, n| digit << 1 | bit(n));
    (0..bytes.len() * 8).step_by(6).map(|start| char::from(DIGITS[digit(start)])).collect()
}

fn a_certificates_name_is_a_key(store: &Store) {
    let host = "tls a.pem a.key { client_ca ca.pem }\nrate_limit { rate 1/h; key tls.client_name }";
    let proxy = store.launch("", site(host), Setup::with_certificates);
    let statuses = ["alice", "alice", "bob"].map(|name| {
        Tool::new("curl -q -sS --cacert ca.pem -o /dev/null -w %{http_code} https://a.example")
            .args(&format!("--connect-to ::{}", proxy.tls_address()))
            .args(&format!("--cert {name}.pem --key {name}.key"))
            .in_directory(proxy.path(""))
            .stdout()
    });
    assert_eq!(statuses, ["200", "429", "200"]);
}

fn global_is_one_bucket_for_everyone(store: &Store) {
    let proxy = keyed(store, "global");
    assert_eq!(proxy.status(&get("/a").from("127.0.1.1")), 200);
    assert_eq!(proxy.status(&post("/b", "").from("127.0.1.2")), 429);
}

fn a_cookie_or_parameter_repeated_with_one_value_is_that_key(store: &Store) {
    let proxy = keyed(store, "request.cookie.id or request.query.id");
    assert_eq!(proxy.admitted(2, &cookie("id=a; id=a")), 1);
    assert_eq!(proxy.admitted(2, &get("/?id=b&id=%62")), 1);
}

fn a_joined_key_has_a_bucket_for_each_pair(store: &Store) {
    let proxy = keyed(store, "request.header.A request.header.B");
    for (a, b) in [("1", "1"), ("1", "2"), ("2", "1"), ("ab", "c"), ("a", "bc")] {
        assert_eq!(proxy.admitted(2, &pair(a, b)), 1, "{a} {b}");
    }
}

fn a_joined_key_is_missing_if_either_part_is(store: &Store) {
    let proxy = keyed(store, "request.header.A request.header.B; when_missing reject");
    assert_eq!([pair("1", ""), pair("", "1")].map(|request| proxy.status(&request)), [400, 400]);
}

fn or_takes_the_first_key_that_is_there(store: &Store) {
    let proxy = keyed(store, "request.header.A or request.header.B");
    assert_groups(&proxy, pair("1", "x"), pair("1", "y"), pair("2", "x"));
    assert_groups(&proxy, pair("", "x"), get("/").header("B", "x"), pair("", "y"));
}

fn one_value_under_two_alternatives_is_two_keys(store: &Store) {
    let proxy = keyed(store, "request.header.A or request.header.B or remote_address");
    for request in [pair("127.0.0.1", ""), pair("", "127.0.0.1"), get("/")] {
        assert_eq!(proxy.admitted(2, &request), 1);
    }
}

fn when_missing_skip_lets_them_all_pass(store: &Store) {
    assert_eq!(keyed(store, "request.query.id; when_missing skip").admitted(3, &get("/?id=")), 3);
}

fn when_missing_reject_returns_400_and_charges_no_rule(store: &Store) {
    let proxy = store.start(site(
        "rate_limit { rate 1/h }
         rate_limit { rate 9/h; key request.query.id; when_missing reject }",
    ));
    assert_eq!(["/", "/?id=", "/?id=a"].map(|target| proxy.get(target).status()), [400, 400, 200]);
}

fn when_missing_share_counts_them_in_one_bucket(store: &Store) {
    let proxy = keyed(store, "request.query.id; when_missing share");
    assert_groups(&proxy, get("/"), get("/?id=").from("127.0.1.1"), get("/?id=a"));
}

fn ignore_case_folds_the_key(store: &Store) {
    let proxy = keyed(store, "request.query.id; ignore_case");
    assert_groups(&proxy, get("/?id=ann"), get("/?id=aNN"), get("/?id=bob"));
}

fn ignore_case_folds_letters_beyond_ascii(store: &Store) {
    let proxy = keyed(store, "request.header.A; ignore_case");
    assert_groups(&proxy, pair("émile", ""), pair("ÉMILE", ""), pair("emile", ""));
}

on_every_store![
    the_method_is_a_key,
    the_host_is_a_key_whatever_its_case_port_or_last_dot,
    a_cookie_is_a_key_wherever_it_stands,
    quotes_around_a_cookie_earn_no_new_bucket,
    a_query_parameter_is_a_key_however_it_is_encoded,
    the_content_length_is_a_key,
    a_path_parameter_is_a_key_however_it_is_encoded,
    a_path_parameter_earns_no_new_bucket_from_a_semicolon,
    a_claim_of_a_verified_token_is_a_key,
    a_certificates_name_is_a_key,
    global_is_one_bucket_for_everyone,
    a_cookie_or_parameter_repeated_with_one_value_is_that_key,
    a_joined_key_has_a_bucket_for_each_pair,
    a_joined_key_is_missing_if_either_part_is,
    or_takes_the_first_key_that_is_there,
    one_value_under_two_alternatives_is_two_keys,
    when_missing_skip_lets_them_all_pass,
    when_missing_reject_returns_400_and_charges_no_rule,
    when_missing_share_counts_them_in_one_bucket,
    ignore_case_folds_the_key,
    ignore_case_folds_letters_beyond_ascii,
];
