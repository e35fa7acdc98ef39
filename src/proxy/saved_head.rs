//! A copy of a request's head, for the rare time that it has to be sent again.
//!
//! It is flat bytes, which is much cheaper to make than a clone of the headers.

use http::{HeaderName, HeaderValue, Method, Request};

use super::Upload;

/// Room for most heads.
const USUAL_SIZE: usize = 1024;

#[derive(Default)]
pub struct SavedHead(Vec<u8>);

impl SavedHead {
    /// A line for each part. None of them can hold a line end.
    #[inline]
    pub fn keep(&mut self, request: &Request<Upload>) {
        let mut bytes = Vec::with_capacity(USUAL_SIZE);
        let mut line = |text: &[u8]| {
            bytes.extend_from_slice(text);
            bytes.push(b'\n');
        };
        line(request.method().as_str().as_bytes());
        line(request.uri().path_and_query().map_or("/", |target| target.as_str()).as_bytes());
        for (name, value) in request.headers() {
            line(name.as_str().as_bytes());
            line(value.as_bytes());
        }
        self.0 = bytes;
    }

    /// `None` if no head was kept.
    pub fn request(&self, body: Upload) -> Option<Request<Upload>> {
        let mut lines = self.0.split(|byte| *byte == b'\n');
        let mut request = Request::new(body);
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
