//! The client of a running process's admin API, for `status`, `reload`, `ban` and the like.

use std::net::SocketAddr;
use std::time::Duration;

use clap::Args;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, SERVER};
use http::{Method, Request};
use http_body_util::{BodyExt, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::time::timeout;

use super::output::printable;
use super::{Error, block_on, print_report, socket_address};
use crate::admin;
use crate::config::Admin;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_RESPONSE: usize = 1 << 30;

type CallError = Box<dyn std::error::Error + Send + Sync>;

// The flags that say how to reach the admin listener.
#[derive(Args)]
pub struct AdminClient {
    /// Where the admin listener is
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address, env = "TIDEGATE_ADMIN", default_value_t = Admin::DEFAULT_ADDRESS)]
    admin: SocketAddr,
    /// The admin token
    #[arg(long, env = "TIDEGATE_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl AdminClient {
    /// Calls `path`, prints the JSON that comes back, and returns it. With a `body` it is a POST.
    pub fn report(
        &self,
        path: &str,
        body: Option<Value>,
        to_lines: fn(&Value) -> Vec<String>,
    ) -> Result<Value, Error> {
        let result = block_on(async { timeout(TIMEOUT, self.call(path, body)).await })?;
        let report = result.unwrap_or_else(|_| Err("no response in time".into())).map_err(|cause| {
            Error::Message(format!(
                "cannot ask the admin listener at {}: {cause}; is Tidegate running, and is --admin right?",
                self.admin
            ))
        })?;
        if let Some(reason) = report["error"].as_str() {
            return Err(Error::Message(printable(reason)));
        }
        print_report(&report, self.json, to_lines)?;
        Ok(report)
    }

    async fn call(&self, path: &str, body: Option<Value>) -> Result<Value, CallError> {
        let mut request = Request::builder()
            .method(if body.is_some() { Method::POST } else { Method::GET })
            .uri(path)
            .header(HOST, self.admin.to_string())
            .header(CONTENT_TYPE, "application/json");
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(body.map(|body| body.to_string()).unwrap_or_default())?;
        let stream = tokio::net::TcpStream::connect(self.admin).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let is_ours = head.headers.get(SERVER).is_some_and(|name| name == admin::SERVER_NAME);
        let bytes = Limited::new(body, MAX_RESPONSE).collect().await?.to_bytes();
        let report = serde_json::from_slice::<Value>(&bytes).ok().filter(|_| is_ours);
        Ok(report.ok_or("its response is not Tidegate's")?)
    }
}
