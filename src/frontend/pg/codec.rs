//! Messages in the client's encoding. pgwire alone would replace what is not UTF-8, and say nothing.

use std::borrow::Cow;
use std::io;

use bytes::{BufMut, BytesMut};
use pgwire::error::PgWireError;
use pgwire::messages::{PgWireBackendMessage as Backend, PgWireFrontendMessage as Frontend};
use pgwire::tokio::server::PgWireMessageServerCodec;
use tokio_util::codec::{Decoder, Encoder};

use super::encoding::Encoding;
use super::failure::Failure;

/// A message's tag, and its length without the tag.
const HEADER_BYTES: usize = 5;
/// What follows each name in a row description.
const FIELD_BYTES: usize = 18;

/// The values in rows and parameters are left to those who know their types.
pub(super) struct Codec {
    pub(super) inner: PgWireMessageServerCodec<()>,
    pub(super) encoding: Encoding,
}

fn put_message(buffer: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    buffer.put_u8(tag);
    buffer.put_u32((4 + parts.iter().map(|part| part.len()).sum::<usize>()) as u32);
    parts.iter().for_each(|part| buffer.put_slice(part));
}

impl Decoder for Codec {
    /// A message, and whether its text could be read.
    type Item = (Frontend, Result<(), Failure>);
    type Error = PgWireError;

    fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Self::Item>, Self::Error> {
        let Some(&[tag, ref length @ ..]) = buffer.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let length = (u32::from_be_bytes(*length) as usize).saturating_add(1);
        // Where a message's strings begin, and how many there are.
        let (start, count) = match tag {
            b'Q' | b'E' => (0, 1),
            b'P' | b'B' => (0, 2),
            b'D' | b'C' => (1, 1),
            _ => (0, 0),
        };
        let Some((before, rest)) =
            buffer.get(HEADER_BYTES..length).and_then(|body| body.split_at_checked(start))
        else {
            // It is unfinished, or too short to be right.
            return Ok(self.inner.decode(buffer)?.map(|message| (message, Ok(()))));
        };
        let (strings, after) =
            rest.split_at(rest.split_inclusive(|byte| *byte == 0).take(count).map(<[u8]>::len).sum());
        let checked = match self.encoding.decode(strings) {
            Ok(Cow::Owned(text)) => {
                let mut converted = BytesMut::new();
                put_message(&mut converted, tag, &[before, text.as_bytes(), after]);
                drop(buffer.split_to(length));
                return Ok(self.inner.decode(&mut converted)?.map(|message| (message, Ok(()))));
            }
            other => other.map(drop),
        };
        Ok(self.inner.decode(buffer)?.map(|message| (message, checked)))
    }
}

impl Encoder<Backend> for Codec {
    type Error = io::Error;

    fn encode(&mut self, message: Backend, buffer: &mut BytesMut) -> io::Result<()> {
        use Backend::{ErrorResponse, NoticeResponse, ParameterStatus, RowDescription};
        let has_fields = matches!(message, RowDescription(_));
        let is_text = matches!(message, ErrorResponse(_) | NoticeResponse(_) | ParameterStatus(_));
        if self.encoding == Encoding::UTF8 || !(has_fields || is_text) {
            return self.inner.encode(message, buffer);
        }
        let mut original = BytesMut::new();
        self.inner.encode(message, &mut original)?;
        let (count, mut rest) = original[HEADER_BYTES..].split_at(if has_fields { 2 } else { 0 });
        let mut body = count.to_vec();
        while let Some(end) = rest.iter().position(|byte| *byte == 0) {
            let next = rest.len().min(end + 1 + if has_fields { FIELD_BYTES } else { 0 });
            body.extend(self.encoding.encode_lossy(&String::from_utf8_lossy(&rest[..end])));
            body.extend(&rest[end..next]);
            rest = &rest[next..];
        }
        put_message(buffer, original[0], &[&body]);
        Ok(())
    }
}
