//! Undoing a body's `Content-Encoding`, up to a limit, in order to read it. What is forwarded stays as it came.

use std::io::Write;
use std::ops::ControlFlow::{self, Break, Continue};

use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

pub(crate) struct Decoder {
    coding: Coding,
    /// How many more decoded bytes may be read.
    room: usize,
}

enum Coding {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Deflate(Box<ZlibDecoder<Vec<u8>>>),
}

impl Decoder {
    pub(crate) const CODINGS: [&str; 4] = ["identity", "gzip", "x-gzip", "deflate"];

    /// `None` for a coding that is not among [`Self::CODINGS`].
    pub(crate) fn new(headers: &HeaderMap, limit: usize) -> Option<Self> {
        let coding = match headers.get(CONTENT_ENCODING) {
            None => Coding::Identity,
            Some(name) => match &name.as_bytes().trim_ascii().to_ascii_lowercase()[..] {
                b"" | b"identity" => Coding::Identity,
                b"gzip" | b"x-gzip" => Coding::Gzip(Box::new(MultiGzDecoder::new(Vec::new()))),
                b"deflate" => Coding::Deflate(Box::new(ZlibDecoder::new(Vec::new()))),
                _ => return None,
            },
        };
        Some(Self {
            coding,
            room: limit,
        })
    }

    pub(crate) fn footprint(&self) -> usize {
        match self.coding {
            Coding::Identity => 0,
            Coding::Gzip(_) | Coding::Deflate(_) => 192 << 10,
        }
    }

    /// Shows `read` what `bytes` decode to, until it breaks. Breaks with `None` past the limit, or
    /// at damage.
    pub(crate) fn decode<T>(
        &mut self,
        mut bytes: &[u8],
        mut read: impl FnMut(&[u8]) -> ControlFlow<T>,
    ) -> ControlFlow<Option<T>> {
        while !bytes.is_empty() {
            // Each write stops when the decoder's own small buffer is full.
            let (taken, text): (_, &[u8]) = match &mut self.coding {
                Coding::Identity => (Some(bytes.len()), bytes),
                Coding::Gzip(decoder) => {
                    decoder.get_mut().clear();
                    (write_through(decoder, bytes), decoder.get_ref())
                }
                Coding::Deflate(decoder) => {
                    decoder.get_mut().clear();
                    (write_through(decoder, bytes), decoder.get_ref())
                }
            };
            read(&text[..text.len().min(self.room)]).map_break(Some)?;
            let Some((taken, room)) = taken.zip(self.room.checked_sub(text.len())) else {
                return Break(None);
            };
            (bytes, self.room) = (&bytes[taken..], room);
        }
        Continue(())
    }
}

fn write_through(decoder: &mut impl Write, bytes: &[u8]) -> Option<usize> {
    let taken = decoder.write(bytes).ok().filter(|&taken| taken > 0);
    decoder.flush().ok().and(taken)
}
