//! An HTTP/1 connection to an upstream. Nothing outside this file and its driver knows that it is
//! hyper's: the rest needs only `start`, `send`, readiness and `into_parts`.

use std::io;
use std::rc::Rc;
use std::task::Context;

use http::Request;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::{AbortHandle, spawn_local};

use super::conn::Sent;
use super::descriptors::ExtraShare;
use super::driver::Driver;
use super::{ConnState, MAX_BUFFER, Owner};
use crate::io::EarlyResponseIo;
use crate::proxy::Upload;

/// Carries one request at a time. Dropping it closes it.
pub struct Http1Conn {
    pub state: ConnState,
    /// Held while an extra request uses it.
    pub extra: Option<ExtraShare>,
    /// Set once it is private.
    pub owner: Option<Owner>,
    sender: SendRequest<Upload>,
    driver: Rc<Driver>,
    _task: AbortOnDrop,
}

struct AbortOnDrop(AbortHandle);

impl Http1Conn {
    /// Speaks HTTP/1 on a new stream, or on one that was idle.
    pub async fn start(io: EarlyResponseIo, state: ConnState) -> io::Result<Box<Self>> {
        let mut builder = Builder::new();
        builder.max_header_size(MAX_BUFFER).max_buf_size(2 * MAX_BUFFER);
        let (sender, connection) =
            builder.handshake(TokioIo::new(io)).await.map_err(io::Error::other)?;
        let driver = Driver::new(connection);
        let _task = AbortOnDrop(spawn_local(driver.clone().run()).abort_handle());
        Ok(Box::new(Self { state, extra: None, owner: None, sender, driver, _task }))
    }

    #[inline]
    pub fn send(
        &mut self,
        request: Request<Upload>,
        opens_tunnel: bool,
    ) -> impl Future<Output = Sent> + use<> {
        if opens_tunnel {
            self.driver.allow_upgrade();
        }
        self.driver.resume();
        self.sender.try_send_request(request)
    }

    /// See [`Driver::poll_here`].
    pub fn drive(&self, cx: &mut Context<'_>) {
        self.driver.poll_here(cx);
    }

    /// Whether it is open and can take a request.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    /// The same, once a response has been read to its end.
    #[inline]
    pub fn is_ready_after_response(&self) -> bool {
        self.driver.resume();
        self.is_ready()
    }

    /// Waits for the rest of an upload to be sent. False if the connection closes instead.
    pub async fn until_ready(&mut self) -> bool {
        self.sender.ready().await.is_ok()
    }

    /// See [`Driver::pause`].
    #[inline]
    pub fn pause(&self) {
        self.driver.pause();
    }

    /// The stream of an idle connection, with hyper's buffers freed.
    pub fn into_parts(self) -> Option<(EarlyResponseIo, ConnState)> {
        Some((self.driver.take_stream()?, self.state))
    }
}

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}
