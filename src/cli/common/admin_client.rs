//! Calls a running process's admin listener.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST, SERVER};
use http::{Method, Request};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use serde_json::Value;

use super::socket_address;
use crate::admin;
use crate::cli::{Error, block_on};
use crate::config::Admin;

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER: usize = 1 << 30;

#[derive(Args)]
pub struct Client {
    /// Where the admin listener is
    #[arg(long, value_name = "ADDR:PORT", value_parser = socket_address, env = "TIDEGATE_ADMIN", default_value_t = Admin::DEFAULT_ADDRESS)]
    admin: SocketAddr,
    /// The admin token
    #[arg(long, env = "TIDEGATE_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

impl Client {
    /// Prints the answer, as JSON or in the `words` given, and returns it. A POST has a `body`.
    pub fn report(
        &self,
        path: &str,
        body: Option<Value>,
        words: impl FnOnce(&Value) -> Vec<String>,
    ) -> Result<Value, Error> {
        let unreachable = |cause: String| {
            Error::Message(format!(
                "cannot ask the admin listener at {}: {cause}; is Tidegate running, and is --admin right?",
                self.admin
            ))
        };
        let answer = block_on(async {
            let answered = tokio::time::timeout(TIMEOUT, self.call(path, body)).await;
            answered
                .map_err(|_| unreachable("no answer in time".into()))?
                .map_err(|error| unreachable(error.to_string()))
        })?;
        if let Some(reason) = answer["error"].as_str() {
            return Err(Error::Message(printable(reason)));
        }
        let lines = if self.json {
            vec![json_for_a_terminal(&answer)]
        } else {
            words(&answer).iter().map(|line| printable(line)).collect()
        };
        lines.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"))?;
        Ok(answer)
    }

    async fn call(
        &self,
        path: &str,
        body: Option<Value>,
    ) -> Result<Value, Box<dyn std::error::Error + Send + Sync>> {
        let mut request = Request::builder()
            .method(if body.is_some() { Method::POST } else { Method::GET })
            .uri(path)
            .header(HOST, self.admin.to_string())
            .header(CONTENT_TYPE, "application/json");
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request
            .body(Full::<Bytes>::from(body.map(|body| body.to_string()).unwrap_or_default()))?;
        let stream = tokio::net::TcpStream::connect(self.admin).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let is_ours = head.headers.get(SERVER).is_some_and(|name| name == admin::SERVER_NAME);
        let bytes = Limited::new(body, MAX_ANSWER).collect().await?.to_bytes();
        let answer = serde_json::from_slice::<Value>(&bytes).ok().filter(|_| is_ours);
        Ok(answer.ok_or("its answer is not Tidegate's")?)
    }
}

/// A value as it reads in a sentence.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Keys are clients' text, which must not drive the operator's terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// JSON escapes the first 32 control characters, and terminals obey more than those.
pub fn json_for_a_terminal(value: &Value) -> String {
    let escape = |c: char| {
        if c.is_control() && c != '\n' { format!("\\u{:04x}", u32::from(c)) } else { c.into() }
    };
    format!("{value:#}").chars().map(escape).collect()
}
