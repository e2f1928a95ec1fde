//! Opens a file, a folder, a pipe or standard input, detects its format, and decompresses gzip or zstd.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::binary_file::BinaryFile;
use super::format::{Compression, Format, HEAD_BYTES};
use super::message::{read_error, reject};
use crate::error::{At, Result};

pub(crate) type Stream = Box<dyn Read + Send>;

/// An open input whose format is known, positioned at its first byte.
pub(crate) struct InputFile {
    pub path: PathBuf,
    pub format: Format,
    content: Content,
}

enum Content {
    Folder,
    File(File),
    /// A pipe or a decompressor, which can be read only once. The counter is the bytes read so far, before
    /// decompression.
    Stream(Stream, Arc<AtomicU64>),
}

impl InputFile {
    /// Opens `path`, or standard input if it is `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let opened = |format, content| Ok(Self { path: path.to_owned(), format, content });
        let is_stdin = path == Path::new("-");
        let file = if is_stdin { io::stdin().as_fd().try_clone_to_owned().map(File::from) } else { File::open(path) };
        let mut file = file.at(path)?;
        let metadata = file.metadata().at(path)?;
        if metadata.is_dir() {
            return opened(Format::Parquet, Content::Folder);
        }
        let mut head = read_head(path, &mut file)?;
        let (name, compression) = Compression::of(path, &head);
        if compression.is_none() && metadata.is_file() && !is_stdin {
            file.rewind().at(path)?;
            return opened(Format::of(path, &name, &head)?, Content::File(file));
        }
        let count = Arc::new(AtomicU64::new(0));
        let mut stream: Stream = Box::new(Counted(Cursor::new(head).chain(file), count.clone()));
        stream = match compression {
            Some(Compression::Gzip) => Box::new(Decoder(flate2::read::MultiGzDecoder::new(stream), "gzip")),
            Some(Compression::Zstd) => Box::new(Decoder(zstd::Decoder::new(stream).at(path)?, "zstd")),
            None => stream,
        };
        head = read_head(path, &mut stream)?;
        let format = Format::of(path, &name, &head)?;
        opened(format, Content::Stream(Box::new(Cursor::new(head).chain(stream)), count))
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.content, Content::Folder)
    }

    /// Whether opening it again would be impossible, or would decompress it again.
    pub fn is_stream(&self) -> bool {
        matches!(self.content, Content::Stream(..))
    }

    pub fn into_stream(self) -> Result<Stream> {
        match self.content {
            Content::Folder => reject!(&self.path, "this is a folder; name a file"),
            Content::File(file) => Ok(Box::new(file)),
            Content::Stream(stream, _) => Ok(stream),
        }
    }

    /// Converts to a seekable file. A stream is first copied to a temporary file.
    pub fn into_binary(self) -> Result<BinaryFile> {
        match self.content {
            Content::Folder => reject!(&self.path, "this is a folder; name a file"),
            Content::File(file) => BinaryFile::new(&self.path, file),
            Content::Stream(stream, count) => spool(&self.path, stream, || count.load(Relaxed)),
        }
    }
}

/// Reads the first [`HEAD_BYTES`] bytes, or all of a shorter stream.
pub(crate) fn read_head(path: &Path, stream: &mut impl Read) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    stream.take(HEAD_BYTES as u64).read_to_end(&mut head).map_err(|error| read_error(path, error))?;
    Ok(head)
}

/// Rejects a decompression bomb: data whose compression ratio is far above that of real vectors. Sizes are in bytes.
pub(crate) fn check_compression_ratio(path: &Path, compressed: u64, decompressed: u64) -> Result<()> {
    const ALWAYS_ALLOWED_BYTES: u64 = 256 << 20;
    const MAX_RATIO: u64 = 100;
    if decompressed > ALWAYS_ALLOWED_BYTES.max(compressed.saturating_mul(MAX_RATIO)) {
        reject!(
            path,
            "the data decompresses to over {} MiB and over {MAX_RATIO} times its size; if that is right, store it \
             without compression",
            ALWAYS_ALLOWED_BYTES >> 20
        );
    }
    Ok(())
}

/// Spools a stream to an unnamed temporary file. `compressed` returns the input bytes consumed so far, for the check of
/// the compression ratio.
pub(crate) fn spool(path: &Path, mut stream: impl Read, compressed: impl Fn() -> u64) -> Result<BinaryFile> {
    let folder = std::env::temp_dir();
    let (mut file, mut buffer, mut total) = (tempfile::tempfile_in(&folder).at(&folder)?, Vec::new(), 0);
    while stream.by_ref().take(1 << 20).read_to_end(&mut buffer).map_err(|error| read_error(path, error))? > 0 {
        total += buffer.len() as u64;
        check_compression_ratio(path, compressed(), total)?;
        io::Write::write_all(&mut file, &buffer).at(&folder)?;
        buffer.clear();
    }
    BinaryFile::new(path, file)
}

/// Counts the bytes that pass through it.
struct Counted<R>(R, Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| _ = self.1.fetch_add(len as u64, Relaxed))
    }
}

/// Wraps a decompressor, given with the name of its format. Decoding errors become `InvalidData`, and operating system
/// errors pass through.
pub(crate) struct Decoder<R>(pub R, pub &'static str);

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the {} data is damaged or cut short ({error}); copy the file again", self.1),
            ),
        })
    }
}
