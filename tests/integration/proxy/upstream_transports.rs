//! https, h2c and Unix-socket upstreams, played by nginx.

use super::names::resolving;
use super::*;

/// Listens on `port` with these options, and on nginx.sock. It responds with what it was asked.
pub fn nginx(port: &Port, options: &str, certificate: &str) -> Running {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{
             access_log off; {}
             server {{
                 listen unix:nginx.sock; listen {port} {options};
                 ssl_certificate cert.pem; ssl_certificate_key cert.key;
                 return 200 '$server_protocol $host $request_uri $ssl_server_name';
             }}
         }}",
        temporary.concat()
    );
    Tool::new("nginx -p . -e stderr -c nginx.conf")
        .file("nginx.conf", &config)
        .file("cert.pem", pem(&format!("{certificate}.pem")))
        .file("cert.key", pem(&format!("{certificate}.key")))
        .serve_on(port)
}

/// The status through an https upstream that shows this certificate.
fn verified(certificate: &str, ca: &str) -> u16 {
    let port = Port::reserve();
    let _nginx = nginx(&port, "ssl http2", certificate);
    start_tls(config("", &format!("proxy https://{port} {{ ca {ca} }}"))).get("/").status()
}

#[test]
fn an_https_upstream_gets_its_own_name_in_sni_and_the_clients_host() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "ssl http2", "a");
    let proxy = resolving(
        &[Port::IP],
        &format!("proxy https://localhost:{} {{ ca ca.pem }}", port.number()),
    );
    assert_eq!(
        proxy.send(&get("/x").host("shop.example")).text(),
        "HTTP/1.1 shop.example /x localhost"
    );
}

#[test]
fn an_https_upstream_is_verified_against_ca() {
    assert_eq!([verified("a", "ca.pem"), verified("a", "other-ca.pem")], [200, 502]);
}

#[test]
fn a_certificate_for_another_name_is_502() {
    assert_eq!(verified("b", "ca.pem"), 502);
}

#[test]
fn a_self_signed_certificate_can_be_its_own_ca() {
    assert_eq!(verified("self-signed", "self-signed.pem"), 200);
}

#[test]
fn without_ca_the_systems_roots_decide() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "ssl", "a");
    let status = |roots| {
        let setup = Setup::run(config("", &format!("proxy https://{port}"))).with_certificates();
        setup.env("SSL_CERT_FILE", roots).start().get("/").status()
    };
    assert_eq!(["ca.pem", "other-ca.pem"].map(status), [200, 502]);
}

#[test]
fn an_h2c_upstream_serves_clients_of_either_version() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "http2", "a");
    let proxy = Tidegate::in_front_of(&format!("h2c://{port}"), "");
    let response = proxy.send(&get("/x?y").host("a.example"));
    assert_eq!(
        (response.line.as_str(), response.text()),
        ("HTTP/1.1 200 OK", "HTTP/2.0 a.example /x?y ")
    );
    assert_eq!(Http2::connect(proxy.address()).get("/x?y", &[]).body, response.body);
}

#[test]
fn an_h2c_upstream_is_reached_again_after_a_restart() {
    let port = Port::reserve();
    let proxy = Tidegate::in_front_of(&format!("h2c://{port}"), "");
    for _ in 0..2 {
        let _nginx = nginx(&port, "http2", "a");
        assert_eq!(proxy.get("/").status(), 200);
    }
}

#[test]
fn a_unix_socket_is_found_relative_to_the_config_file() {
    let port = Port::reserve();
    let nginx = nginx(&port, "", "a");
    let file = nginx.directory().join("tidegate.conf");
    std::fs::write(&file, config("", "proxy unix:nginx.sock")).unwrap();
    let proxy = Setup::command(&["run", "--config", file.to_str().unwrap()]).start();
    assert_eq!(proxy.get("/x").text(), "HTTP/1.1 localhost /x ");
}

#[test]
fn a_missing_unix_socket_is_502() {
    assert_eq!(Tidegate::in_front_of("unix:gone.sock", "").get("/").status(), 502);
}

#[test]
fn server_name_is_sent_and_verified_in_place_of_the_address() {
    let port = Port::reserve();
    let _nginx = nginx(&port, "ssl", "b");
    let through = |options| {
        start_tls(config("", &format!("proxy https://{port} {{ ca ca.pem; {options} }}")))
    };
    assert_eq!(through("server_name b.example").get("/").text(), "HTTP/1.1 localhost / b.example");
    assert_eq!(through("server_name a.example").get("/").status(), 502);
    let without = through("");
    assert_eq!(without.get("/").status(), 502);
    without.log_line("`server_name NAME`");
}

#[test]
fn server_name_needs_https_and_a_name() {
    for (proxy, error) in [
        ("http://10.0.0.5 { server_name a.example }", "is for an https:// upstream"),
        ("https://10.0.0.5 { server_name a.example:443 }", "is not a host name"),
    ] {
        let output = Setup::check(config("", &format!("proxy {proxy}"))).output().exited(1);
        assert_contains(&unwrapped(&output.stderr), error);
    }
}
