//! Which request gets which answer.

use std::sync::Arc;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

use super::response::{AdminResponse, error, json_response, with_body, wrong_method};
use super::{access, health, keys, metrics, overview};
use crate::instance::Instance;
use crate::telemetry::METRICS_CONTENT_TYPE;

pub async fn route(
    instance: Arc<Instance>,
    is_on_loopback: bool,
    request: Request<Incoming>,
) -> AdminResponse {
    let (head, body) = request.into_parts();
    let generation = instance.generation.load_full();
    let path = head.uri.path();
    let settings = generation.config.settings.admin.as_ref();
    if !matches!(path, "/metrics" | "/health")
        && let Some(refusal) = match settings {
            Some(admin) => access::refusal(&head.headers, admin.token.as_deref(), is_on_loopback),
            // The listener stays until a restart, and its token has gone with its settings.
            None => Some(error(StatusCode::FORBIDDEN, "the configuration says `admin false`")),
        }
    {
        return refusal;
    }
    let key_route = path.strip_prefix("/api/rules/").and_then(|rest| rest.rsplit_once('/'));
    let is_action = key_route.is_some() || path == "/api/reload";
    match (path, key_route) {
        _ if is_action && head.method != Method::POST => wrong_method("POST"),
        (_, Some((rule, action))) => keys::handle(&generation, rule, action, body).await,
        ("/api/reload", _) => match instance.reload().await {
            Some(reload) if reload.errors.is_empty() => {
                json_response(StatusCode::OK, &reload.to_json())
            }
            Some(reload) => json_response(StatusCode::UNPROCESSABLE_ENTITY, &reload.to_json()),
            None => error(StatusCode::SERVICE_UNAVAILABLE, "the process is stopping"),
        },
        _ => {
            let (path, reads) =
                (path.to_owned(), matches!(head.method, Method::GET | Method::HEAD));
            // With very many rules these take a while, and signals and sweeps must not wait.
            match tokio::task::spawn_blocking(move || read(&instance, &path)).await {
                Ok(Some(response)) if reads => response,
                Ok(Some(_)) => wrong_method("GET, HEAD"),
                _ => error(
                    StatusCode::NOT_FOUND,
                    "no such route; try /, /metrics, /health or /api/rules",
                ),
            }
        }
    }
}

fn read(instance: &Instance, path: &str) -> Option<AdminResponse> {
    let ok = StatusCode::OK;
    Some(match path {
        "/metrics" => with_body(ok, METRICS_CONTENT_TYPE, metrics::render(instance)),
        "/health" => {
            let (status, report) = health::report(instance);
            json_response(status, &report)
        }
        "/api/rules" => json_response(ok, &overview::render(instance)),
        "/" => with_body(ok, "text/html; charset=utf-8", include_str!("page/index.html")),
        "/status.css" => with_body(ok, "text/css; charset=utf-8", include_str!("page/status.css")),
        "/status.js" => {
            with_body(ok, "text/javascript; charset=utf-8", include_str!("page/status.js"))
        }
        _ => return None,
    })
}
