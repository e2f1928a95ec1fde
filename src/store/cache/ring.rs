//! Runs many read requests at once through io_uring.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::time::Duration;

use io_uring::{IoUring, opcode, types};

use super::request::Request;

/// The most requests in flight on one ring.
const DEPTH: usize = 128;

pub(super) struct Ring {
    ring: IoUring,
    /// The process that made it. A forked child shares the queues with its parent, and must not use them.
    process: u32,
}

impl Ring {
    /// `None` if the system has no io_uring or forbids it, as container runtimes do by default.
    pub(super) fn new() -> Option<Self> {
        Some(Self { ring: IoUring::new(DEPTH as u32).ok()?, process: std::process::id() })
    }

    /// Runs `requests`, and marks those that were read in full as done. Returns the ring if it can be used again.
    pub(super) fn read(mut self, requests: &mut [Request]) -> Option<Self> {
        let is_usable =
            self.process == std::process::id() && requests.chunks_mut(DEPTH).all(|some| self.read_at_once(some));
        is_usable.then_some(self)
    }

    /// Returns false if the system refused some of the requests. Those stay queued, so the ring must then be dropped.
    #[allow(unsafe_code)]
    fn read_at_once(&mut self, requests: &mut [Request]) -> bool {
        let mut pending = 0;
        for (at, request) in requests.iter_mut().enumerate() {
            let (file, len) = (types::Fd(request.file.file.as_raw_fd()), request.buffer.len() as u32);
            let read = opcode::Read::new(file, request.buffer.as_mut_ptr(), len).offset(request.offset as u64);
            // SAFETY: the file and the buffer are borrowed until this function returns, and it does not return while
            // the kernel has a request that is not complete.
            pending += usize::from(unsafe { self.ring.submission().push(&read.build().user_data(at as u64)) }.is_ok());
        }
        while pending > 0 {
            let has_failed =
                self.ring.submit_and_wait(pending).is_err_and(|error| error.kind() != ErrorKind::Interrupted);
            for completion in self.ring.completion() {
                let request = &mut requests[completion.user_data() as usize];
                request.is_done =
                    usize::try_from(completion.result()).is_ok_and(|read| read >= request.expected_bytes());
                pending -= 1;
            }
            if has_failed && pending == self.ring.submission().len() {
                return false;
            } else if has_failed {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
        true
    }
}
