//! The `timeout` of a `proxy`: how long an upstream may send nothing.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::Upload;
use super::upload::Duplex;
use crate::io::IdleTimer;
use crate::proxy::ProxyError;

/// How long to wait for an upstream, from sending a request to the end of its response.
pub struct ResponseTimeout {
    pub(super) duplex: Option<Rc<Duplex>>,
    idle: IdleTimer,
    pub(super) timeout: Duration,
}

impl ResponseTimeout {
    pub fn new(upload: &Upload, timeout: Duration) -> Self {
        let duplex = upload.duplex.clone();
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

    /// The request's body again from its start, if [`Upload::keep_copy`] could keep all of it.
    pub fn rewind_upload(&self) -> Option<Upload> {
        self.duplex.as_ref().map_or(Some(Upload::default()), Duplex::rewind)
    }

    /// The response has begun, so the request will not be sent again.
    #[inline]
    pub fn note_response(&mut self) {
        self.progress();
        if let Some(duplex) = &self.duplex {
            duplex.drop_copy();
        }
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

    pub(super) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<ProxyError> {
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
