//! The status page, in a real browser.

use super::browser::{Browser, ENTER};
use super::*;

const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold</b>";

#[test]
fn a_rule_is_shown_in_words_with_its_counts_and_no_error() {
    let (browser, proxy) = (Browser::take(), users("max_buckets 1000"));
    proxy.admitted(5, &user("ann"));
    browser.open(&proxy);
    let description = &overview(&proxy)["rules"][0]["description"];
    assert_eq!(browser.texts(".description"), [description.as_str().unwrap()]);
    assert_eq!(browser.texts(".counters div"), ["Allowed2", "Refused3"]);
    browser.expect(".registry", "1 of 1,000 buckets");
    assert_eq!(browser.errors(), json!([]));
}

#[test]
fn the_chart_follows_the_traffic() {
    let (browser, proxy) = (Browser::take(), users(""));
    browser.open(&proxy);
    proxy.admitted(8, &user("ann"));
    browser.expect("#share", "75");
    let height = browser.evaluate("document.querySelector('.area.refused').getBBox().height");
    assert!(height.as_f64().unwrap() > 0.0);
}

#[test]
fn markup_in_a_key_stays_text() {
    let (browser, proxy) = (Browser::take(), users("reveal_keys"));
    proxy.admitted(3, &user(MARKUP));
    browser.open(&proxy);
    browser.click(".keys button");
    browser.expect("#key-result", MARKUP);
    assert_eq!(browser.texts(".keys code"), [MARKUP]);
    assert_eq!(
        browser.evaluate("document.querySelector('img, .rule b, #key-result b')"),
        Value::Null
    );
}

#[test]
fn markup_in_a_rules_name_stays_text() {
    let browser = Browser::take();
    let proxy = Tidegate::start(rule(&format!("name {MARKUP:?}; rate 1/h")));
    proxy.admitted(2, &get("/"));
    browser.open(&proxy);
    browser.click(".keys button");
    browser.expect("#key-result", &format!("under {MARKUP}"));
    assert_eq!(browser.texts("h3"), [MARKUP]);
    assert_eq!(
        browser.evaluate("document.querySelector('img, .rule b, #key-result b')"),
        Value::Null
    );
}

#[test]
fn two_clicks_let_a_refused_key_back_in() {
    let (browser, proxy) = (Browser::take(), users(""));
    proxy.admitted(3, &user("ann"));
    browser.open(&proxy);
    browser.click(".keys button");
    browser.click("[value=reset]");
    browser.expect("#key-result", "2 of 2 remaining");
    assert_eq!(proxy.status(&user("ann")), 200);
}

#[test]
fn the_keyboard_bans_and_unbans_a_joined_key() {
    let browser = Browser::take();
    let proxy = Tidegate::start(rule("rate 2/h; key request.header.X-User uri"));
    browser.open(&proxy);
    browser.type_in("#parts input", "ann\t/");
    for (action, words, status) in [("ban", "Banned for", 429), ("unban", "Unbanned", 200)] {
        browser.type_in(&format!("[value={action}]"), ENTER);
        browser.expect("#key-result", words);
        assert_eq!(proxy.status(&user("ann")), status);
    }
}

#[test]
fn the_form_shows_why_a_call_was_refused() {
    let (browser, proxy) = (Browser::take(), Tidegate::start(rule("rate 1/h")));
    browser.open(&proxy);
    browser.type_in("#parts input", &format!("ann{ENTER}"));
    browser.expect("#key-result.bad", "is an address");
}

#[test]
fn a_key_keeps_the_focus_while_it_changes_place() {
    let (browser, proxy) = (Browser::take(), users("reveal_keys"));
    proxy.admitted(4, &user("ann"));
    proxy.admitted(3, &user("bob"));
    browser.open(&proxy);
    browser.evaluate("document.querySelectorAll('.keys button')[1].focus()");
    proxy.admitted(5, &user("bob"));
    browser.expect(".keys li:first-child", "bob");
    assert_eq!(browser.texts(":focus code"), ["bob"]);
}

#[test]
fn the_reload_button_shows_the_errors() {
    let (browser, proxy) = (Browser::take(), users(""));
    browser.open(&proxy);
    proxy.write("tidegate.conf", BROKEN);
    browser.click("#reload");
    browser.expect("#problems", "tidegate.conf:1");
}

#[test]
fn an_upstream_that_fails_is_shown_as_down() {
    let (browser, closed) = (Browser::take(), Port::reserve());
    let proxy = Tidegate::in_front_of(&format!("http://{closed}"), "");
    proxy.get("/");
    browser.open(&proxy);
    assert_eq!(browser.texts("#backends .badge"), ["down"]);
}

#[test]
fn it_says_when_the_proxy_is_gone_and_when_it_is_back() {
    let (browser, admin) = (Browser::take(), Port::reserve());
    let start = || Setup::run(rule(USERS)).args(&["--admin", &admin.to_string()]).start();
    let proxy = start();
    browser.open(&proxy);
    drop(proxy);
    browser.expect("#status-reasons", "does not respond");
    let _proxy = start();
    browser.expect("#status", "ok");
    assert!(browser.texts("#status-reasons").is_empty());
}

#[test]
fn of_thousands_of_rules_it_shows_the_busiest_and_finds_any() {
    let browser = Browser::take();
    let location = |n| format!("location /{n} {{ rate_limit {{ name rule-{n}; rate 1/h }} }}\n");
    let proxy = Tidegate::start(site(&(0..2000).map(location).collect::<String>()));
    proxy.admitted(2, &get("/1999"));
    browser.open(&proxy);
    let shown = browser.texts("h3");
    assert_eq!((shown.len(), shown[49].as_str()), (50, "rule-1999"));
    browser.type_in("#filter", "e-1234");
    assert_eq!(browser.texts("h3"), ["rule-1234"]);
}

#[test]
fn it_works_behind_a_token() {
    let (browser, proxy) = (Browser::take(), Tidegate::start(with_token(TOKEN)));
    browser.visit(&format!("http://anyone:{TOKEN}@{}/", proxy.admin()));
    browser.type_in("#parts input", &format!("ann{ENTER}"));
    browser.expect("#key-result", "2 of 2 remaining");
}

#[test]
fn a_long_key_does_not_widen_a_phones_page() {
    let (browser, proxy) = (Browser::take(), users("reveal_keys"));
    proxy.admitted(3, &user(&"w".repeat(300)));
    browser.resize(320);
    browser.open(&proxy);
    browser.click(".keys button");
    browser.expect("#key-result", "remaining");
    let overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
    assert_eq!(browser.evaluate(overflow), 0);
}

#[test]
fn it_follows_the_colour_scheme() {
    let (browser, proxy) = (Browser::take(), users(""));
    browser.open(&proxy);
    let [dark, light] = ["dark", "light"].map(|scheme| {
        browser.prefer(scheme);
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(dark, light);
}
