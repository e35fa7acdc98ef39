//! The path of a request: facts, matching rules, admit or refuse, forward, settle.

mod admission;
mod error;
mod exchange;
mod local_response;
mod metering;
mod response_body;

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};

use super::Connection;
use super::http1::Tunnel;
use crate::proxy::{self, Upload};
use crate::runtime::LocalGeneration;
use crate::telemetry::STATS;
use crate::time::clock;
use admission::{Admission, Forwarding, admit};
use error::RequestError;
use exchange::{Exchange, Receiving};
use local_response::UnreadBody;
pub use metering::detached_responses;
use response_body::Content;
pub use response_body::ResponseBody;

pub const MAX_HEAD: usize = 64 << 10;

pub struct Handler(pub Rc<Connection>);

/// An answer that needs no wait, as in a flood, needs no allocation either.
#[allow(clippy::large_enum_variant)]
pub enum ResponseFuture {
    Now(Option<Response<ResponseBody>>),
    Later(Pin<Box<dyn Future<Output = Response<ResponseBody>>>>),
}

impl hyper::service::Service<Request<Incoming>> for Handler {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = ResponseFuture;

    fn call(&self, request: Request<Incoming>) -> ResponseFuture {
        let (mut exchange, generation) = (Exchange::begin(&self.0), self.0.worker.generation());
        let (mut head, body) = request.into_parts();
        let length = body.size_hint().exact();
        self.0.must_linger.set(!body.is_end_stream());
        self.0.may_be_in_body.set(!body.is_end_stream());

        if generation.limiter.has_redis() {
            return later(async move {
                let admission = admit(&generation, &mut exchange, &mut head, length).await;
                let Ok(response) = follow(admission, generation, exchange, head, body).await;
                response
            });
        }
        let admission = at_once(admit(&generation, &mut exchange, &mut head, length));
        follow(admission.unwrap_or(Err(RequestError::StoreDown)), generation, exchange, head, body)
    }
}

#[inline]
fn follow(
    admission: Result<Admission, RequestError>,
    generation: LocalGeneration,
    mut exchange: Exchange,
    head: Parts,
    body: Incoming,
) -> ResponseFuture {
    let is_head = head.method == Method::HEAD;
    match admission.unwrap_or_else(|error| Admission::Respond(error.into_response())) {
        Admission::Respond(mut response) => {
            let unread = UnreadBody::of(&head, &body);
            local_response::discard(body, unread, &exchange.connection, &mut response);
            let response = local_response::own(response, is_head);
            if exchange.delay().is_none() {
                return ResponseFuture::Now(Some(send(response, exchange.decided, exchange, true)));
            }
            later(async move {
                exchange.wait_turn().await;
                send(response, Instant::now(), exchange, true)
            })
        }
        Admission::Forward(Forwarding { balancer, edits, max_body_size, rate_limit_headers }) => {
            let is_extra = exchange.connection.timeouts.in_flight() > 1;
            let timeout = generation.config.settings.timeouts.body;
            let upload = Upload::new(body, max_body_size, timeout, || {
                Receiving::begin(&exchange.connection)
            });
            let request = Box::new(Request::from_parts(head, upload));
            later(async move {
                exchange.wait_turn().await;
                let responded =
                    match exchange.permit.as_mut().and_then(|permit| permit.take_metered()) {
                        Some(metered) => {
                            Box::pin(metering::forward(
                                generation, balancer, request, is_extra, metered,
                            ))
                            .await
                        }
                        None => {
                            let responded = proxy::forward(
                                generation.upstreams.balancer(balancer),
                                request,
                                is_extra,
                            )
                            .await;
                            responded.map(|response| response.map(Content::Upstream))
                        }
                    };
                // A client that breaks off its own request is counted, whatever we tell it.
                let settles = !responded.as_ref().is_err_and(|error| error.is_client_error());
                let mut response = responded.unwrap_or_else(|error| {
                    local_response::own(RequestError::from(error).into_response(), is_head)
                });
                if let Some(edits) = edits {
                    edits.apply_to_response(response.headers_mut());
                }
                rate_limit_headers.write_to(response.headers_mut());
                local_response::note_upload(&exchange.connection, &mut response);
                send(response, Instant::now(), exchange, settles)
            })
        }
    }
}

/// Hands the exchange to whatever ends it: the answer's body, or the tunnel that follows a 101.
#[inline]
fn send(
    mut response: Response<Content>,
    now: Instant,
    mut exchange: Exchange,
    settles: bool,
) -> Response<ResponseBody> {
    let status = response.status();
    STATS.responded(status.as_u16(), now - exchange.started);
    if let Some(permit) = exchange.permit.as_mut().filter(|_| settles) {
        permit.see_head(status, response.headers(), clock::moment(now));
    }
    if let Some(log) = &mut exchange.log {
        log.status = status.as_u16();
    }
    let (StatusCode::SWITCHING_PROTOCOLS, Some(download)) = (status, response.body().download())
    else {
        return response.map(|content| ResponseBody::new(content, exchange));
    };
    let (silence, upstream) = (download.timeout(), hyper::upgrade::on(&mut response));
    let connection = exchange.connection.clone();
    response.map(|content| {
        let response = ResponseBody::new(content, exchange);
        connection.tunnel.set(Some(Box::new(Tunnel { upstream, silence, response })));
        ResponseBody::new(Content::Fixed(Bytes::new()), Exchange::begin(&connection))
    })
}

#[inline]
fn later(response: impl Future<Output = Response<ResponseBody>> + 'static) -> ResponseFuture {
    ResponseFuture::Later(Box::pin(response))
}

/// The result of a step that has nothing to wait for.
#[inline]
fn at_once<T>(step: impl Future<Output = T>) -> Option<T> {
    match pin!(step).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    }
}

impl Future for ResponseFuture {
    type Output = Result<Response<ResponseBody>, Infallible>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut *self {
            Self::Now(response) => {
                response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
            }
            Self::Later(response) => response.as_mut().poll(cx).map(Ok),
        }
    }
}
