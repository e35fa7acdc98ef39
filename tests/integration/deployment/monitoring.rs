//! Prometheus, the alerts and the dashboard.

use std::thread;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Stack, path, read, substitute};
use crate::support::{Port, Running, Tool, assert_contains, eventually, get};

/// Prometheus on the stack's config, with only the targets and the intervals changed.
struct Prometheus {
    _process: Running,
    port: Port,
}

impl Prometheus {
    fn scraping(stack: &Stack) -> Self {
        let targets = stack.proxies.each_ref().map(|proxy| proxy.admin().to_string());
        let config = [
            (r#"["proxy-1:8889", "proxy-2:8889"]"#, format!("{targets:?}").as_str()),
            ("scrape_interval: 5s", "scrape_interval: 500ms"),
            ("evaluation_interval: 15s", "evaluation_interval: 500ms"),
        ]
        .iter()
        .fold(read("docker/prometheus/prometheus.yml"), |text, (from, to)| {
            substitute(&text, from, to)
        });
        assert_eq!(config.matches("targets:").count(), 1, "a target is not this test's own");
        let port = Port::reserve();
        let process = Tool::new("prometheus --config.file prometheus.yml --storage.tsdb.path data")
            .args(&format!("--web.listen-address {port}"))
            .file("prometheus.yml", &config)
            .file("alerts.yml", &read("docker/prometheus/alerts.yml"))
            .serve_on(&port);
        eventually("Prometheus is ready", || {
            get("/-/ready").send_to(port.address()).status() == 200
        });
        Self { _process: process, port }
    }

    /// Whether the query gives a series with a number. A rate divided by no traffic is NaN.
    fn has_data(&self, query: &str) -> bool {
        let encoded = utf8_percent_encode(query, NON_ALPHANUMERIC);
        let response = get(&format!("/api/v1/query?query={encoded}")).send_to(self.port.address());
        assert_eq!(response.status(), 200, "{query}: {}", response.text());
        let is_number = |series: &Value| series["value"][1] != "NaN";
        response.json()["data"]["result"].as_array().unwrap().iter().any(is_number)
    }

    /// Keeps a little traffic going until each query has had data.
    fn expect_data(&self, stack: &Stack, queries: &[impl AsRef<str>]) {
        for query in queries.iter().map(AsRef::as_ref) {
            eventually(&format!("{query} has data"), || {
                self.has_data(query) || {
                    send_traffic(stack);
                    thread::sleep(Duration::from_millis(200));
                    false
                }
            });
        }
    }
}

fn send_traffic(stack: &Stack) {
    for proxy in &stack.proxies {
        proxy.get("/api/items");
        proxy.get("/login");
    }
}

fn promtool(arguments: &str) -> Tool {
    Tool::new("promtool").args(arguments).in_directory(path("docker/prometheus"))
}

#[test]
fn promtool_accepts_the_config_and_its_rules() {
    assert_contains(&promtool("check config prometheus.yml").stdout(), "rules found");
}

#[test]
fn the_alerts_pass_their_unit_tests() {
    assert_contains(&promtool("test rules alerts.test.yml").stdout(), "SUCCESS");
}

#[test]
fn promtool_faults_only_ferrons_two_names_in_the_metrics() {
    let stack = Stack::start();
    send_traffic(&stack);
    let mut check = promtool("check metrics").start();
    check.type_in(stack.proxies[0].metrics().text);
    let warnings = ["allowed", "rejected"].map(|name| {
        format!("ferron_ratelimit_{name} counter metrics should have \"_total\" suffix\n")
    });
    assert_eq!(check.wait().stderr, warnings.concat());
}

#[test]
fn each_dashboard_query_returns_data() {
    let dashboard: Value =
        serde_json::from_str(&read("docker/grafana/dashboards/tidegate.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let queries: Vec<_> = panels
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .map(|target| target["expr"].as_str().unwrap())
        .map(|query| query.replace("$__rate_interval", "1m").replace("$instance", ".*"))
        .collect();
    assert!(!queries.is_empty());
    let stack = Stack::start();
    Prometheus::scraping(&stack).expect_data(&stack, &queries);
}

#[test]
fn prometheus_scrapes_both_proxies() {
    let stack = Stack::start();
    Prometheus::scraping(&stack).expect_data(&stack, &[r#"sum(up{job="tidegate"}) == 2"#]);
}

/// The unit tests make up their series, so they cannot tell if a name or a label is wrong.
#[test]
fn each_alert_reads_series_that_the_proxies_export() {
    let stack = Stack::start();
    let prometheus = Prometheus::scraping(&stack);
    let response = get("/api/v1/rules?type=alert").send_to(prometheus.port.address()).json();
    let alerts = response["data"]["groups"][0]["rules"].as_array().unwrap();
    // Each ends in a comparison, such as `> 0.1`.
    let measures: Vec<_> = alerts
        .iter()
        .map(|alert| alert["query"].as_str().unwrap().rsplitn(3, ' ').last().unwrap())
        .collect();
    assert!(!measures.is_empty());
    prometheus.expect_data(&stack, &measures);
}
