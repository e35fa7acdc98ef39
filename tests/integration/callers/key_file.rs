//! The key file, as people and spreadsheets save it.

use super::*;

const CLEAN: &str = "key,name,tier\nk-one,Zoë’s Café,pro\nk-two,bob,free\n";
/// Of `k-two`.
const SHA256: &str = "13c9b36b189b70dd9736268cba8fdd8367f4126e7b2d1605c7bbf639668b48a4";

fn mirror(file: impl AsRef<[u8]>) -> Mirror {
    Mirror::start(Setup::run(identifying("api_keys keys.csv")).file("keys.csv", file))
}

#[track_caller]
fn assert_reads_as_clean(file: impl AsRef<[u8]>) {
    let mirror = mirror(file);
    let callers = ["k-one", "k-two", "key"].map(|key| mirror.who(&with_key(key)));
    assert_eq!(callers, ["Zoë’s Café/pro", "bob/free", ANONYMOUS]);
}

fn check(file: impl AsRef<[u8]>) -> Setup {
    Setup::check(rule_under("api_keys keys.csv", "key caller; rate 1")).file("keys.csv", file)
}

/// Every key in `file` has `s3cret` in it.
#[track_caller]
fn assert_refused_at(line: usize, file: &str) {
    let output = check(file).output().exited(1);
    assert_contains(&output.stderr, &format!("keys.csv:{line}:"));
    assert_lacks(&(output.stdout + &output.stderr), "s3cret");
}

#[test]
fn a_byte_order_mark_is_passed_over() {
    assert_reads_as_clean(format!("\u{feff}{CLEAN}"));
}

#[test]
fn utf_16_is_read_in_either_byte_order() {
    let text = format!("\u{feff}{}", CLEAN.replace(',', "\t").replace('\n', "\r\n"));
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_reads_as_clean(text.encode_utf16().flat_map(bytes).collect::<Vec<_>>());
    }
}

#[test]
fn windows_1252_is_read_with_a_warning() {
    let file = b"key,name,tier\r\nk-one,Zo\xeb\x92s Caf\xe9,pro\r\nk-two,bob,free\r\n";
    assert_reads_as_clean(file);
    assert_contains(&check(file).output().exited(0).stderr, "Windows-1252");
}

#[test]
fn semicolons_and_tabs_separate_too() {
    assert_reads_as_clean(CLEAN.replace(',', ";"));
    assert_reads_as_clean(CLEAN.replace(',', "\t"));
}

#[test]
fn any_line_end_will_do_and_the_last_needs_none() {
    assert_reads_as_clean(CLEAN.trim_end().replace('\n', "\r\n"));
    assert_reads_as_clean(CLEAN.replace('\n', "\r"));
}

#[test]
fn title_rows_may_stand_above_the_header() {
    assert_reads_as_clean(format!("sep=,\nCustomer keys,,\n\"Exported, by name\",,\n,,\n{CLEAN}"));
}

#[test]
fn columns_are_found_by_name_among_others() {
    assert_reads_as_clean(
        "Tier,Notes,NAME,Key,\npro,\"pays, late\nring first\",Zoë’s Café,k-one,\nfree,,bob,k-two,\n",
    );
}

#[test]
fn blank_rows_are_passed_over() {
    assert_reads_as_clean(CLEAN.replace('\n', "\n\n,,\n  \n"));
}

#[test]
fn quotes_and_spaces_around_fields_do_not_count() {
    assert_reads_as_clean(
        "\"key\", \"name\", \"tier\"\n k-one , Zoë’s Café ,pro\u{a0}\n\"k-two\", \"bob\",free\n",
    );
}

#[test]
fn a_key_may_be_given_as_its_sha256_in_either_case() {
    assert_reads_as_clean(CLEAN.replace("k-two", &format!("sha256:{SHA256}")));
    assert_reads_as_clean(CLEAN.replace("k-two", &format!("sha256:{SHA256}").to_uppercase()));
}

#[test]
fn a_digest_does_not_serve_as_its_key() {
    let mirror = mirror(CLEAN.replace("k-two", &format!("sha256:{SHA256}")));
    for key in [SHA256, &format!("sha256:{SHA256}")] {
        assert_eq!(mirror.who(&with_key(key)), ANONYMOUS);
    }
}

#[test]
fn a_hash_sign_in_an_extra_column_starts_no_comment() {
    assert_reads_as_clean("notes,key,name,tier\n,k-one,Zoë’s Café,pro\n#2,k-two,bob,free\n");
}

#[test]
fn a_row_with_no_name_is_refused() {
    assert_refused_at(3, "key,name,tier\ns3cret-a,a,pro\ns3cret-b,,pro\n");
}

#[test]
fn a_row_with_too_many_fields_is_refused() {
    assert_refused_at(2, "key,name,tier\ns3cret,Acme, Inc,pro\n");
}

#[test]
fn a_bad_digest_is_refused() {
    assert_refused_at(2, "key,name,tier\nsha256:s3cret,a,pro\n");
}

#[test]
fn one_key_under_two_names_is_refused() {
    assert_refused_at(3, "key,name,tier\ns3cret,a,pro\ns3cret,b,pro\n");
}

#[test]
fn an_unclosed_quote_is_refused() {
    assert_refused_at(2, "key,name,tier\ns3cret-a,\"a,pro\ns3cret-b,b,pro\n");
}

#[test]
fn an_unclosed_quote_in_an_extra_column_swallows_no_keys_unreported() {
    assert_refused_at(2, "key,name,tier,notes\ns3cret-a,a,pro,\"late\ns3cret-b,b,pro,\n");
}

#[test]
fn a_file_with_no_header_is_refused() {
    assert_refused_at(1, "s3cret,a,pro\n");
}

#[test]
fn a_tier_column_under_another_name_is_reported() {
    let output = check("key,name,plan\nk-one,acme,pro\n").output();
    assert_contains(&output.stderr, "tier");
}

#[test]
fn a_key_that_a_spreadsheet_made_a_number_is_refused() {
    assert_refused_at(2, "key,name,tier\n1.23457E+19,a,pro\n");
}

#[test]
fn line_numbers_count_titles_blank_lines_and_cells_of_several_lines() {
    let file = "Keys\n\nkey,name,tier,notes\ns3cret-a,a,pro,\"x\ny\"\n\n\ns3cret-b,,pro,\n";
    assert_refused_at(8, &file.replace('\n', "\r\n"));
}

#[test]
fn a_missing_file_is_named() {
    let output = Setup::check(rule_under("api_keys absent.csv", "rate 1")).output().exited(1);
    assert_contains(&output.stderr, "absent.csv");
}

#[test]
fn a_line_past_1_mib_is_refused() {
    assert_refused_at(2, &format!("key,name\ns3cret,bob{}\n", ",".repeat(1 << 20)));
}

#[test]
fn a_file_past_512_mib_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len((512 << 20) + 1).unwrap();
    let setup = Setup::check(rule_under(&format!("api_keys {:?}", file.path()), "rate 1"));
    assert_contains(&setup.ulimit("-d 262144").output().exited(1).stderr, "larger than 512 MiB");
}

#[test]
fn a_pipe_or_a_device_is_refused_and_not_waited_for() {
    let directory = tempfile::tempdir().unwrap();
    let pipe = directory.path().join("pipe");
    Tool::new(&format!("mkfifo {}", pipe.display())).stdout();
    for path in [pipe, "/dev/zero".into()] {
        let setup = Setup::check(rule_under(&format!("api_keys {path:?}"), "rate 1"));
        assert_contains(&setup.output().exited(1).stderr, "it is not a regular file");
    }
}
