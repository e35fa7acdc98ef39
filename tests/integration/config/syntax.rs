//! Ways to write a config, each shown by what the running proxy does.

use crate::support::*;

#[track_caller]
fn assert_admits_three(setup: Setup) {
    assert_eq!(setup.start().admitted(5, &get("/api")), 3);
}

const PLAIN: &str = "* {
    respond 200
    location /api { # a note
        rate_limit {
            rate 1/h
            burst 2
        }
    }
}
";

#[test]
fn bare_words_and_hash_comments_are_read() {
    assert_admits_three(Setup::run(PLAIN));
}

#[test]
fn kdls_own_spellings_are_read() {
    assert_admits_three(Setup::run(site(
        r##"// a note
        location "/api" { exact #true; /* another */ rate_limit { rate #"3/h"# } }
        /-rate_limit { rate 1/h }"##,
    )));
}

#[test]
fn letter_case_in_directives_and_keywords_does_not_count() {
    assert_admits_three(Setup::run(PLAIN.to_uppercase()));
    assert_admits_three(Setup::run(rule("rate 3/h; key Remote_Address; when_full EVICT")));
}

#[test]
fn a_brace_may_stand_on_the_next_line() {
    assert_admits_three(Setup::run(PLAIN.replace(" {", "\n{")));
}

#[test]
fn a_file_saved_on_windows_reads_as_the_clean_one() {
    let text = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n").replace("    ", "\t"));
    assert_admits_three(Setup::run(&text));
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_admits_three(Setup::run(utf16));
}

#[test]
fn a_value_is_its_text_as_typed() {
    for value in ["007", "1.10", "abc=", "true", "a#b", "http://a.example/*", "/-/healthy"] {
        assert_eq!(Tidegate::start(format!("* {{ respond 200 {value} }}")).get("/").text(), value);
    }
}

#[test]
fn include_takes_a_glob_relative_to_the_including_file() {
    let proxy = Setup::run("include conf.d/*.conf")
        .file("conf.d/a.conf", "a.example { include parts/respond }")
        .file("conf.d/b.conf", "b.example { respond 200 b }")
        .file("conf.d/parts/respond", "respond 200 a")
        .start();
    assert_eq!(proxy.send(&get("/").host("a.example")).text(), "a");
    assert_eq!(proxy.send(&get("/").host("b.example")).text(), "b");
}

#[test]
fn each_use_of_a_snippet_is_a_rule_of_its_own() {
    let locations = site("location /a { use tight }\nlocation /b { use tight }");
    let proxy =
        Tidegate::start(format!("snippet tight {{ rate_limit {{ rate 2/h }} }}\n{locations}"));
    assert_eq!(proxy.admitted(3, &get("/a")), 2);
    assert_eq!(proxy.admitted(3, &get("/b")), 2);
}

#[test]
fn an_environment_value_fills_part_of_a_word() {
    assert_admits_three(Setup::run(rule("rate {{env.COUNT:-9}}/h")).env("COUNT", "3"));
}

#[test]
fn an_unset_variable_takes_its_default() {
    assert_admits_three(Setup::run(rule("rate {{env.RATE:-3/h}}")));
}

#[test]
fn an_environment_value_stays_one_value_and_is_not_expanded_again() {
    let value = "two words; } \"{{env.BODY}}\" # more";
    let proxy = Setup::run("* { respond 200 {{env.BODY}} }").env("BODY", value).start();
    assert_eq!(proxy.get("/").text(), value);
}

#[test]
fn a_raw_string_is_never_expanded() {
    let proxy = Tidegate::start(r##"* { respond 200 #"{{env.UNSET}}"# }"##);
    assert_eq!(proxy.get("/").text(), "{{env.UNSET}}");
}
