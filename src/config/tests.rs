use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::syntax::Report;
use super::{Config, Flags, Source, load_sealed};
use crate::limit::Limit;
use crate::request::Piece;
use crate::rules::describe;
use crate::testing::seeded;
use crate::time::{Micros, SECOND};

const SECRET: &str = "hunter2";

fn sealed(text: &str) -> Result<Config, Report> {
    let env = |name: &str| match name {
        "S" => Some(SECRET.to_owned()),
        "T" => Some("{{uri}}".to_owned()),
        _ => None,
    };
    load_sealed(text.as_bytes(), &env)
}

fn errors(text: &str) -> Vec<String> {
    sealed(text).err().into_iter().flat_map(|report| report.errors).map(|it| it.message).collect()
}

fn host(directives: &str) -> String {
    format!("* {{\nrespond 200\n{directives}\n}}")
}

fn numbered(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

fn rule_in_words(directives: &str) -> Result<String, String> {
    let text = format!("*:1 {{\nrespond 200\nrate_limit {{ {directives} }}\n}}");
    match Source::text("test", text, Flags::default()).load() {
        Ok(config) => Ok(describe::plan(config.tree.rules[0].policy.plans.limit(0))),
        Err(report) => Err(report.errors.iter().map(ToString::to_string).collect()),
    }
}

#[test]
fn rates_are_read_exactly() {
    for (directives, words) in [
        ("rate 40; burst 20", "60 at once, then 40 a second"),
        ("rate 0.5", "1 at once, then 1 every 2 seconds"),
        ("rate 2.5", "2 at once, then 5 every 2 seconds"),
        ("rate 100/min; capacity 7", "7 at once, then 100 a minute"),
        ("rate 5/15m", "5 at once, then 5 every 15 minutes"),
        ("RATE 1_000/H", "1000 at once, then 1000 an hour"),
        ("rate 500/day", "500 at once, then 500 a day"),
        ("rate 3/1h30m", "3 at once, then 3 every 90 minutes"),
    ] {
        assert_eq!(rule_in_words(directives).as_deref(), Ok(words));
    }
}

#[test]
fn a_bad_rule_names_its_cause() {
    for (directives, cause) in [
        ("rate 0", "out of range"),
        ("rate 5/0s", "out of range"),
        ("rate -1", "is not a rate"),
        ("rate 5/fortnight", "is not a rate"),
        ("rate 99999999999999999999999", "is not a rate"),
        ("rate 1; brust 2", "did you mean `burst`?"),
        ("rate 1; rate 2", "is repeated"),
        ("rate 1; burst -2", "out of range"),
        ("rate 1; burst 1; capacity 2", "remove one"),
        ("rate 1; deny_status 200", "from 400 to 599"),
        ("rate 1; window 1x", "is not a duration"),
        ("rate 1 2", "a value too many"),
        ("burst 1", "no `rate`"),
    ] {
        let errors = rule_in_words(directives).unwrap_err();
        assert!(errors.contains(cause), "{directives}: {errors}");
    }
}

#[test]
fn each_limit_is_reached_and_not_passed() {
    fn address(n: usize) -> String {
        format!("10.0.{}.{} ", n / 256, n % 256)
    }
    fn settings(directives: String) -> String {
        format!("{{ {directives} }}\n{}", host(""))
    }
    let check = |most: usize, cause: &str, config: fn(usize) -> String| {
        assert_eq!(errors(&config(most)), [""; 0], "{cause}");
        let errors = errors(&config(most + 1));
        assert!(errors.len() == 1 && errors[0].contains(cause), "{cause}: {errors:?}");
    };
    check(128, "128 segments", |n| host(&format!("location {}", "/a".repeat(n))));
    check(2048, "2048 bytes", |n| {
        host(&format!("location /a/ {{ location /{} }}", "b".repeat(n - 3)))
    });
    check(300, "is not a host", |n| format!("a:{}1 {{ respond 200 }}", "0".repeat(n - 3)));
    check(1000, "1000 upstreams", |n| format!("* {{ proxy {} }}", "http://a ".repeat(n)));
    check(16, "16 variables", |n| {
        host(&format!("rate_limit {{ rate 1; key {} }}", "uri ".repeat(n)))
    });
    check(4096, "4096 addresses", |n| numbered(n, address) + "{ respond 200 }");
    check(64, "64 addresses", |n| settings(format!("listen {}", numbered(n, address))));
    check(64, "64 `redis`", |n| {
        settings(numbered(n, |n| format!("redis redis://a {{ name s{n} }}\n")))
    });
}

#[test]
fn a_flood_of_errors_ends_the_reading_and_invents_none() {
    let errors = errors(&host(&"rate_limit { name \"#\"; rate 1 }\n".repeat(10_500)));
    assert_eq!(errors[..100], ["`#` is not a rule's name"; 100]);
    assert_eq!(errors[100..], ["and 9900 more errors"]);
}

#[test]
fn a_range_has_one_override_however_it_is_written() {
    let overrides =
        |ranges| errors(&host(&format!("rate_limit {{ rate 1; override {ranges} {{ rate 2 }} }}")));
    assert_eq!(overrides("10.0.0.0/8 10.0.0.0/9"), [""; 0]);
    assert_eq!(overrides("10.0.0.0/8 10.1.2.3/8"), ["this override is repeated"]);
}

#[test]
fn only_names_that_were_typed_in_braces_are_variables() {
    let body = "{{1}} }} {{env.T}}{{limit}}{{env.T}} {{a }b}}}";
    let config = sealed(&host(&format!("rate_limit {{ rate 1; deny_body \"{body}\" }}"))).unwrap();
    let template = &config.tree.rules[0].policy.refusal.body.as_ref().unwrap().template;
    let text = |text: &str| Piece::Text(text.into());
    assert_eq!(template.0, [text("{{1}} }} {{uri}}"), Piece::Limit, text("{{uri}} {{a }b}}}")]);
}

#[test]
fn a_name_from_the_environment_is_not_shown() {
    let rules = host(&numbered(2, |n| format!("rate_limit {{ name {{{{env.S}}}}; rate 1{n} }}\n")));
    let stores = format!("{{ {} }}\n", "redis redis://a { name {{env.S}} };".repeat(2));
    let errors = errors(&(stores + &rules));
    assert!(errors.len() == 2 && !errors.concat().contains(SECRET), "{errors:?}");
}

#[test]
fn a_sealed_config_opens_no_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for directive in ["include", "api_keys"] {
        let errors = errors(&format!("{{ {directive} {:?} }}\n{}", file.path(), host("")));
        assert!(errors.concat().contains("permission denied"), "{errors:?}");
    }
}

/// Spaces stand around every word, so that any can be swapped for another.
const VALID: &str = "{ listen ::1 ; workers 2 ; admin { listen 127.0.0.1:1 } ; timeouts { idle 1h30m }
    redis redis://a { secret s ; timeout 5ms } ; jwt { secret s ; from request.cookie.a }
    client_ip_from_header Forwarded { trusted_proxy 10.0.0.0/8 } }
    a.example *.b.example:81 { proxy http://a { health_check /h ; request_header A {{uri}} }
    rate_limit { name a ; rate 2.5/min ; burst 3 ; key caller or jwt.sub ; tier pro { multiplier 1.5 }
        override ::1 { unlimited } ; delay 2s { max_waiting 5 } ; ban 1m { max 1d } ; bucket_ttl 9 }
    location /a/:id { exact ; max_body_size 1k ; respond 200 ok
    rate_limit { algorithm quota ; limit 9 ; period month ; timezone UTC ; key param.id
        cost response.json.a { reserve 2 } ; deny_status 503 ; deny_body {{limit}} }
    rate_limit { algorithm sliding_window ; limit 5 ; window 1m ; count_status 5xx ; only { uri /a* } } } }";

/// Of every type, and at the edges of each.
const VALUES: &str = r#"0 1 -1 0.000001 1000000000 1000000000000 18446744073709551615 1ms 3660d 1/3660d
    1000000000/ms 99999999999g "" é "\u{1b}" * / /.. ::/0 or false concurrency fixed_window {{env.S}}"#;

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_damaged_config_is_sound_or_gets_errors_that_can_be_shown(
        edits in prop::collection::vec((any::<Index>(), prop_oneof![
            3 => select(VALUES.split_whitespace().collect::<Vec<_>>()),
            1 => select(VALID.split(' ').collect::<Vec<_>>()),
        ]), 0..3),
    ) {
        let mut text: Vec<_> = VALID.split(' ').collect();
        let is_word = |at: &usize| text[*at].contains(char::is_alphanumeric);
        let places: Vec<_> = (0..text.len()).filter(is_word).collect();
        edits.iter().for_each(|(place, word)| text[*place.get(&places)] = word);
        match sealed(&text.join(" ")) {
            Ok(config) => {
                // A rule that could not be read is never dropped silently.
                let written = text.iter().filter(|word| **word == "rate_limit").count();
                prop_assert_eq!(config.tree.rules.len(), written);
                let mut limits = config.tree.rules.iter().flat_map(|rule| rule.policy.plans.limits());
                prop_assert!(limits.all(|limit| limit.capacity() >= 1));
            }
            Err(report) => {
                prop_assert!(!edits.is_empty() && !report.errors.is_empty(), "{:?}", report.errors);
                for error in report.errors.iter().take(3) {
                    let shown = error.render(false);
                    prop_assert!(error.line <= VALID.lines().count() + edits.len() && !error.fix.is_empty());
                    prop_assert!(!shown.contains(SECRET) && !shown.contains('\u{1b}'), "{}", shown);
                }
            }
        }
    }

    #[test]
    fn numbers_are_read_as_written(
        limit in 1..1_000_000u64,
        (hours, minutes, millis) in (0..100u64, 0..100u64, 1..5000u64),
        times in 1..1000u64,
        gap in select(&["; ", "\n", "\r\n\t", " # note\n", " /* } */;"][..]),
    ) {
        let directives = [
            "Algorithm FIXED_WINDOW".to_owned(),
            format!("limit {limit}"),
            format!("window {hours}h{minutes}m{millis}ms"),
            format!("override ::1 {{ multiplier {times}.5 }}"),
        ];
        let config = sealed(&host(&format!("rate_limit {{ {} }}", directives.join(gap)))).unwrap();
        let window = (hours * 3600 + minutes * 60) * SECOND + Micros(millis * 1000);
        let expected = [limit, limit * times + limit / 2].map(|limit| Limit::FixedWindow { limit, window });
        prop_assert!(config.tree.rules[0].policy.plans.limits().eq(&expected));
    }
}
