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
use admission::{Course, Forwarding, admit};
use error::Failure;
use exchange::{Exchange, Receiving};
use local_response::Reading;
pub use metering::reading_on;
pub use response_body::AnswerBody;
use response_body::Content;

pub const MAX_HEAD: usize = 64 << 10;

pub struct Handler(pub Rc<Connection>);

/// An answer that needs no wait, as in a flood, needs no allocation either.
#[allow(clippy::large_enum_variant)]
pub enum Answering {
    Now(Option<Response<AnswerBody>>),
    Later(Pin<Box<dyn Future<Output = Response<AnswerBody>>>>),
}

impl hyper::service::Service<Request<Incoming>> for Handler {
    type Response = Response<AnswerBody>;
    type Error = Infallible;
    type Future = Answering;

    fn call(&self, request: Request<Incoming>) -> Answering {
        let (mut exchange, generation) = (Exchange::begin(&self.0), self.0.worker.generation());
        let (mut head, body) = request.into_parts();
        let length = body.size_hint().exact();
        self.0.must_linger.set(!body.is_end_stream());
        self.0.may_be_in_body.set(!body.is_end_stream());

        if generation.limiter.has_redis() {
            return later(async move {
                let course = admit(&generation, &mut exchange, &mut head, length).await;
                let Ok(response) = follow(course, generation, exchange, head, body).await;
                response
            });
        }
        let course = at_once(admit(&generation, &mut exchange, &mut head, length));
        follow(course.unwrap_or(Err(Failure::StoreDown)), generation, exchange, head, body)
    }
}

#[inline]
fn follow(
    course: Result<Course, Failure>,
    generation: LocalGeneration,
    mut exchange: Exchange,
    head: Parts,
    body: Incoming,
) -> Answering {
    let is_head = head.method == Method::HEAD;
    match course.unwrap_or_else(|failure| Course::Answer(failure.into_response())) {
        Course::Answer(mut response) => {
            let reading = Reading::of(&head, &body);
            local_response::discard(body, reading, &exchange.connection, &mut response);
            let response = local_response::own(response, is_head);
            if exchange.delay().is_none() {
                return Answering::Now(Some(send(response, exchange.decided, exchange, true)));
            }
            later(async move {
                exchange.wait_turn().await;
                send(response, Instant::now(), exchange, true)
            })
        }
        Course::Forward(Forwarding { pool, edits, max_body_size, standing }) => {
            let is_extra = exchange.connection.watch.in_flight() > 1;
            let timeout = generation.config.settings.timeouts.body;
            let upload = Upload::new(body, max_body_size, timeout, || {
                Receiving::begin(&exchange.connection)
            });
            let request = Box::new(Request::from_parts(head, upload));
            later(async move {
                exchange.wait_turn().await;
                let answered = match exchange.pass.as_mut().and_then(|pass| pass.take_metered()) {
                    Some(metered) => {
                        Box::pin(metering::forward(generation, pool, request, is_extra, metered))
                            .await
                    }
                    None => {
                        let answered =
                            proxy::forward(generation.upstreams.pool(pool), request, is_extra)
                                .await;
                        answered.map(|response| response.map(Content::Upstream))
                    }
                };
                // A client that breaks off its own request is counted, whatever we tell it.
                let settles = !answered.as_ref().is_err_and(|fault| fault.is_clients());
                let mut response = answered.unwrap_or_else(|fault| {
                    local_response::own(Failure::from(fault).into_response(), is_head)
                });
                if let Some(edits) = edits {
                    edits.apply_to_response(response.headers_mut());
                }
                standing.write_to(response.headers_mut());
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
) -> Response<AnswerBody> {
    let status = response.status();
    STATS.answered(status.as_u16(), now - exchange.started);
    if let Some(pass) = exchange.pass.as_mut().filter(|_| settles) {
        pass.see_head(status, response.headers(), clock::moment(now));
    }
    if let Some(log) = &mut exchange.log {
        log.status = status.as_u16();
    }
    let (StatusCode::SWITCHING_PROTOCOLS, Some(download)) = (status, response.body().download())
    else {
        return response.map(|content| AnswerBody::new(content, exchange));
    };
    let (silence, upstream) = (download.timeout(), hyper::upgrade::on(&mut response));
    let connection = exchange.connection.clone();
    response.map(|content| {
        let answer = AnswerBody::new(content, exchange);
        connection.tunnel.set(Some(Box::new(Tunnel { upstream, silence, answer })));
        AnswerBody::new(Content::Fixed(Bytes::new()), Exchange::begin(&connection))
    })
}

#[inline]
fn later(answer: impl Future<Output = Response<AnswerBody>> + 'static) -> Answering {
    Answering::Later(Box::pin(answer))
}

/// The result of a step that has nothing to wait for.
#[inline]
fn at_once<T>(step: impl Future<Output = T>) -> Option<T> {
    match pin!(step).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Some(result),
        Poll::Pending => None,
    }
}

impl Future for Answering {
    type Output = Result<Response<AnswerBody>, Infallible>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match &mut *self {
            Self::Now(response) => {
                response.take().map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
            }
            Self::Later(answer) => answer.as_mut().poll(cx).map(Ok),
        }
    }
}
