//! A copy of a request's head, for the rare time that it has to be sent again.
//!
//! It is flat bytes in a buffer that its connection keeps, so making it allocates nothing.

use http::{HeaderName, HeaderValue, Method, Request};

use super::Upload;

/// A larger buffer is not kept for the next request.
const MAX_KEPT: usize = 4 << 10;

#[derive(Default)]
pub struct SavedHead(Vec<u8>);

impl SavedHead {
    /// A line for each part. None of them can hold a line end.
    #[inline]
    pub fn keep(&mut self, request: &Request<Upload>) {
        self.0.clear();
        self.0.shrink_to(MAX_KEPT);
        let mut line = |text: &[u8]| {
            self.0.extend_from_slice(text);
            self.0.push(b'\n');
        };
        line(request.method().as_str().as_bytes());
        line(request.uri().path_and_query().map_or("/", |target| target.as_str()).as_bytes());
        for (name, value) in request.headers() {
            line(name.as_str().as_bytes());
            line(value.as_bytes());
        }
    }

    pub fn request(&self) -> Option<Request<Upload>> {
        let mut lines = self.0.split(|byte| *byte == b'\n');
        let mut request = Request::new(Upload::default());
        *request.method_mut() = Method::from_bytes(lines.next()?).ok()?;
        *request.uri_mut() = http::uri::PathAndQuery::try_from(lines.next()?).ok()?.into();
        while let Some((name, value)) = lines.next().zip(lines.next()) {
            request.headers_mut().append(
                HeaderName::from_lowercase(name).ok()?,
                HeaderValue::from_bytes(value).ok()?,
            );
        }
        Some(request)
    }
}
