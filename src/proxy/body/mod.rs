//! The two bodies of an exchange. They pass frames on as they come and time out when nothing moves.

mod download;
mod timeout;
mod upload;

use std::task::Poll;

use bytes::Bytes;
use hyper::body::Frame;

use super::ProxyError;
pub use download::Download;
pub use timeout::ResponseTimeout;
pub use upload::Upload;

type Polled = Poll<Option<Result<Frame<Bytes>, ProxyError>>>;
