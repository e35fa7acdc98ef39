//! The two bodies of an exchange. They pass frames on as they come and time out when nothing moves.

use std::any::Any;
use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::ProxyError;
use super::client::Checkout;
use super::client_headers::describes_client;
use super::upstream::Active;
use crate::http::{RequestBody, headers};
use crate::io::IdleTimer;
use crate::telemetry::logs::with_causes;

type Polled = Poll<Option<Result<Frame<Bytes>, ProxyError>>>;

/// What the two directions of an exchange know of each other. Neither times out while the other
/// moves, and an upstream is not to blame for waiting on the client.
struct Duplex {
    last_progress: Cell<Instant>,
    awaiting_client: Cell<bool>,
    client_error: Cell<Option<ProxyError>>,
    upload_is_whole: Cell<bool>,
    /// It has ended, whole or not.
    upload_end: Notify,
    held: Cell<Option<Box<dyn Any>>>,
}

/// A request's body on its way to the upstream.
#[derive(Default)]
pub struct Upload(Option<Box<ActiveUpload>>);

struct ActiveUpload {
    body: RequestBody,
    /// How many more bytes may come.
    allowance: u64,
    duplex: Rc<Duplex>,
    idle: IdleTimer,
    timeout: Duration,
}

impl Upload {
    /// If there is a body, what `hold` makes is kept until it has ended.
    #[inline]
    pub fn new<Held: Any>(
        body: RequestBody,
        allowance: u64,
        timeout: Duration,
        hold: impl FnOnce() -> Held,
    ) -> Self {
        if body.is_end_stream() {
            return Self(None);
        }
        let duplex = Rc::new(Duplex {
            last_progress: Cell::new(Instant::now()),
            awaiting_client: Cell::new(false),
            client_error: Cell::new(None),
            upload_is_whole: Cell::new(false),
            upload_end: Notify::new(),
            held: Cell::new(Some(Box::new(hold()))),
        });
        Self(Some(Box::new(ActiveUpload {
            body,
            allowance,
            duplex,
            idle: IdleTimer::default(),
            timeout,
        })))
    }
}

impl ActiveUpload {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.duplex.awaiting_client.set(polled.is_pending());
        let Poll::Ready(frame) = polled else {
            self.idle.progress_at(self.duplex.last_progress.get());
            ready!(self.idle.poll_exceeds(self.timeout, cx));
            return Poll::Ready(Some(Err(ProxyError::ClientTimeout)));
        };
        self.idle.progress();
        self.duplex.last_progress.set(Instant::now());
        self.duplex.upload_is_whole.set(frame.is_none() || self.body.is_end_stream());
        Poll::Ready(frame.map(|frame| {
            let frame = frame.inspect_err(|error| {
                tracing::debug!("request body failed: {}", with_causes(error))
            });
            let mut frame = frame.map_err(|_| ProxyError::BadRequestBody)?;
            if let Some(trailers) = frame.trailers_mut() {
                headers::remove_where(trailers, describes_client);
            }
            let size = frame.data_ref().map_or(0, |data| data.len() as u64);
            self.allowance = self.allowance.checked_sub(size).ok_or(ProxyError::BodyTooLarge)?;
            Ok(frame)
        }))
    }
}

impl Drop for ActiveUpload {
    fn drop(&mut self) {
        self.duplex.awaiting_client.set(false);
        self.duplex.upload_end.notify_one();
        self.duplex.held.take();
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let Some(upload) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(upload.poll_frame(cx));
        if let Some(Err(error)) = frame {
            upload.duplex.client_error.set(Some(error));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| upload.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |upload| upload.body.size_hint())
    }
}

/// How long to wait for an upstream, from sending a request to the end of its response.
pub struct ResponseTimeout {
    duplex: Option<Rc<Duplex>>,
    idle: IdleTimer,
    timeout: Duration,
}

impl ResponseTimeout {
    pub fn new(upload: &Upload, timeout: Duration) -> Self {
        let duplex = upload.0.as_ref().map(|upload| upload.duplex.clone());
        Self { duplex, idle: IdleTimer::default(), timeout }
    }

    pub fn progress(&mut self) {
        self.idle.progress();
        if let Some(duplex) = &self.duplex {
            duplex.last_progress.set(Instant::now());
        }
    }

    pub fn renewed(&self) -> Self {
        Self { duplex: self.duplex.clone(), idle: IdleTimer::default(), timeout: self.timeout }
    }

    pub fn wait_for<Event: Future>(&mut self, event: Event) -> WithTimeout<'_, Event> {
        WithTimeout { event, timeout: self }
    }

    /// The end of an upload that is still under way.
    pub fn upload_end(&self) -> Option<impl Future<Output = ()> + use<>> {
        let duplex = self.duplex.clone().filter(|duplex| !duplex.upload_is_whole.get())?;
        Some(async move { duplex.upload_end.notified().await })
    }

    /// Gives up an upload that waits for the upstream to take more, and says whether there was one.
    pub fn give_up_stuck_upload(&self) -> bool {
        let not_reading = self.duplex.as_ref().filter(|duplex| !duplex.awaiting_client.get());
        not_reading.is_some_and(|duplex| duplex.held.take().is_some())
    }

    fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<ProxyError> {
        if let Some(duplex) = &self.duplex {
            let excused = duplex.awaiting_client.get();
            self.idle.progress_at(if excused {
                Instant::now()
            } else {
                duplex.last_progress.get()
            });
        }
        self.idle.poll_exceeds(self.timeout, cx).map(|()| ProxyError::UpstreamTimeout)
    }

    /// An upload that fails takes the upstream connection with it, through no fault of its own.
    pub fn client_error(&self) -> Option<ProxyError> {
        self.duplex.as_ref().and_then(|duplex| duplex.client_error.get())
    }
}

pin_project_lite::pin_project! {
    /// An `async fn` would hold the event twice over, and it is large.
    pub struct WithTimeout<'p, Event> {
        #[pin]
        event: Event,
        timeout: &'p mut ResponseTimeout,
    }
}

impl<Event: Future> Future for WithTimeout<'_, Event> {
    type Output = Result<Event::Output, ProxyError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.event.poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
            Poll::Pending => this.timeout.poll_expired(cx).map(Err),
        }
    }
}

/// A response's body on its way to the client. Its connection is pooled again when it ends.
pub struct Download {
    body: Incoming,
    held: Option<(Checkout, Option<Active>)>,
    timeout: ResponseTimeout,
}

impl Download {
    pub(super) fn new(
        body: Incoming,
        held: (Checkout, Option<Active>),
        timeout: ResponseTimeout,
    ) -> Self {
        Self { body, held: Some(held), timeout }
    }

    /// How long the upstream may send nothing.
    pub fn timeout(&self) -> Duration {
        self.timeout.timeout
    }

    /// Whether all of the request's body has been read from the client.
    pub fn upload_is_whole(&self) -> bool {
        self.timeout.duplex.as_ref().is_none_or(|duplex| duplex.upload_is_whole.get())
    }

    pub(super) fn finish_if_ended(&mut self) {
        if self.body.is_end_stream() {
            self.finish();
        }
    }

    fn finish(&mut self) {
        if let Some((checkout, _)) = self.held.take() {
            checkout.release(&self.timeout);
        }
    }

    fn fail(&mut self, error: ProxyError, cause: &dyn std::error::Error) -> Polled {
        let client_error = self.timeout.client_error();
        if let Some((checkout, _)) = self.held.as_ref().filter(|_| client_error.is_none()) {
            checkout.upstream().failed(cause);
        }
        self.abandon();
        Poll::Ready(Some(Err(client_error.unwrap_or(error))))
    }

    /// hyper cannot reset an HTTP/2 stream whose upload is stuck, so its connection has to go.
    #[inline]
    fn abandon(&mut self) {
        if let Some((checkout, _)) = self.held.take()
            && self.timeout.give_up_stuck_upload()
        {
            checkout.retire();
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.abandon();
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        // An upload has to go on even while the client takes nothing, so it keeps its own task.
        if polled.is_pending()
            && self.timeout.duplex.is_none()
            && let Some((checkout, _)) = &self.held
        {
            checkout.drive(cx);
            polled = Pin::new(&mut self.body).poll_frame(cx);
        }
        match polled {
            Poll::Ready(Some(Ok(frame))) => {
                self.timeout.progress();
                if frame.is_trailers() || self.body.is_end_stream() {
                    self.finish();
                }
                Poll::Ready(Some(Ok(frame)))
            }
            Poll::Ready(None) => {
                self.finish();
                Poll::Ready(None)
            }
            Poll::Ready(Some(Err(error))) => self.fail(ProxyError::BadResponse, &error),
            Poll::Pending => {
                let error = ready!(self.timeout.poll_expired(cx));
                self.fail(error, &error)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
