//! A socket that sends the frames of a small request together.
//!
//! HTTP/2 writes and flushes a request's headers, its message and its end one by one. Each is a system call and a packet,
//! and may wake the server. Here a flush waits until the runtime's other tasks have had a turn and have added nothing.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Uri;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// The most bytes that are held back. A longer write goes straight to the socket.
const MAX_HELD_BYTES: usize = 32 << 10;

pub(super) struct Coalescing<S> {
    socket: S,
    held: Vec<u8>,
    /// Whether more has been written since a flush was last put off.
    has_grown: bool,
}

pub(super) async fn connect(uri: Uri) -> io::Result<TokioIo<Coalescing<TcpStream>>> {
    let port = uri.port_u16().unwrap_or(if uri.scheme_str() == Some("https") { 443 } else { 80 });
    let socket = TcpStream::connect((uri.host().unwrap_or_default().trim_matches(['[', ']']), port)).await?;
    socket.set_nodelay(true)?;
    Ok(TokioIo::new(Coalescing { socket, held: Vec::new(), has_grown: false }))
}

impl<S: AsyncWrite + Unpin> Coalescing<S> {
    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => drop(self.held.drain(..sent)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Coalescing<S> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Coalescing<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.held.len() + bytes.len() > MAX_HELD_BYTES {
            ready!(self.poll_send(context))?;
            return Pin::new(&mut self.socket).poll_write(context, bytes);
        }
        self.held.extend_from_slice(bytes);
        self.has_grown = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_grown) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.poll_send(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn writes_are_held_until_a_flush_finds_nothing_new_and_keep_their_order() {
        let mut stream = Coalescing { socket: Vec::new(), held: Vec::new(), has_grown: false };
        let (context, long) = (&mut Context::from_waker(Waker::noop()), vec![4; MAX_HELD_BYTES]);
        for byte in [1, 2] {
            assert!(Pin::new(&mut stream).poll_write(context, &[byte]).is_ready());
            assert!(Pin::new(&mut stream).poll_flush(context).is_pending() && stream.socket.is_empty());
        }
        assert!(Pin::new(&mut stream).poll_flush(context).is_ready());
        assert_eq!(stream.socket, [1, 2]);
        [&[3][..], &long]
            .into_iter()
            .for_each(|bytes| assert!(Pin::new(&mut stream).poll_write(context, bytes).is_ready()));
        assert_eq!(stream.socket, [&[1, 2, 3][..], &long].concat());
    }
}
