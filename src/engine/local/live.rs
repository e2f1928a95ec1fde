//! Tracks the current version of an open index. A handle starts as a reader, which follows the changes that other
//! processes make to the folder. Its first write takes the folder's write lock, and makes it the writer.

use std::sync::{Arc, Mutex, Weak};

use arc_swap::ArcSwap;

use super::options::OpenOptions;
use crate::actors::{Workers, Writer};
use crate::error::{Error, Result, printable, refuse};
use crate::monitor::{Interrupt, Monitor, locked};
use crate::store::{Directory, Follower, Version, try_collect_garbage};

/// Where a handle gets its versions from. It changes in one atomic store, so no thread can write through the writer
/// and then read from the follower that came before.
enum Role {
    Reader(Box<Follower>),
    Writer(Arc<Writer>, Directory),
}

impl Role {
    fn version(&self) -> Arc<Version> {
        match self {
            Self::Reader(follower) => follower.version.clone(),
            Self::Writer(writer, _) => writer.version(),
        }
    }

    fn directory(&self) -> &Directory {
        match self {
            Self::Reader(follower) => &follower.directory,
            Self::Writer(_, directory) => directory,
        }
    }

    fn is_up_to_date(&self) -> bool {
        match self {
            Self::Reader(follower) => !follower.is_behind(),
            Self::Writer(writer, _) => writer.is_current().unwrap_or(false),
        }
    }
}

pub(crate) struct Live {
    pub(crate) workers: Arc<Workers>,
    pub(crate) options: OpenOptions,
    role: ArcSwap<Role>,
    /// Held while `role` is replaced.
    changing_role: Mutex<()>,
    /// The writer that concurrent calls share while this handle is still a reader, as during `compact`.
    borrowed: Mutex<Weak<Writer>>,
}

impl Live {
    /// Opens the index that `read` reads. Unless it is read-only, this removes the files that a crash left behind.
    pub(crate) fn open(
        read: impl FnOnce() -> Result<Follower> + Send,
        workers: Arc<Workers>,
        options: &OpenOptions,
    ) -> Result<Self> {
        let follower = workers.pools.run_write(&Monitor::default(), None, read)?;
        if options.cache.as_ref().is_some_and(|cache| cache.is_overcommitted()) {
            let folder = printable(follower.directory.path());
            tracing::warn!(
                "{folder}: routing tables take more memory than the cache size, which leaves none for codes"
            );
        }
        if !options.read_only
            && let Err(error) = try_collect_garbage(&follower)
        {
            tracing::debug!("leftovers stay for the next writer: {error}");
        }
        Ok(Self {
            workers,
            options: options.clone(),
            role: ArcSwap::from_pointee(Role::Reader(Box::new(follower))),
            changing_role: Mutex::default(),
            borrowed: Mutex::default(),
        })
    }

    /// The version of the index now at the path that holds every write acknowledged so far, by any process.
    pub(crate) fn version(&self) -> Result<Arc<Version>> {
        let role = self.role.load();
        if role.is_up_to_date() { self.checked_version(&role) } else { self.checked_version(&*self.catch_up()?) }
    }

    /// With a cache, a truncated file is an error here. Attributes and lookups by id still use the memory maps, where it
    /// would kill the process.
    fn checked_version(&self, role: &Role) -> Result<Arc<Version>> {
        let version = role.version();
        if self.options.cache.is_some() {
            Follower::check_files(role.directory(), &version)?;
        }
        Ok(version)
    }

    fn current_role(&self) -> Result<Arc<Role>> {
        let role = self.role.load_full();
        if role.is_up_to_date() { Ok(role) } else { self.catch_up() }
    }

    /// Reads what has changed in the folder. A writer whose index was replaced is closed, and the handle reads on.
    fn catch_up(&self) -> Result<Arc<Role>> {
        self.workers.pools.check_process()?;
        let _turn = locked(&self.changing_role);
        if let Role::Writer(writer, _) = &*self.role.load_full()
            && !writer.is_current()?
        {
            writer.close();
            self.role.store(Arc::new(Role::Reader(Box::new(writer.follower()))));
        }
        if let Role::Reader(follower) = &*self.role.load_full()
            && follower.is_behind()
        {
            let now = self.workers.pools.run_write(&Monitor::default(), None, || follower.caught_up())?;
            self.role.store(Arc::new(Role::Reader(Box::new(now))));
        }
        Ok(self.role.load_full())
    }

    /// The latest version that this handle has read or written, without a look at the folder.
    pub(crate) fn last_seen(&self) -> Arc<Version> {
        self.role.load().version()
    }

    pub(crate) fn interrupt(&self) -> Option<&Interrupt> {
        self.options.interrupt.as_ref()
    }

    /// Whether the folder still has the index that was opened, with nothing new to read. It never blocks for long.
    pub(crate) fn is_unchanged(&self) -> bool {
        self.role.load().is_up_to_date() && !self.is_replaced()
    }

    /// Catches up with the folder, and returns whether it still has the index that was opened.
    pub(crate) fn is_original(&self) -> bool {
        self.version().is_ok() && !self.is_replaced()
    }

    fn is_replaced(&self) -> bool {
        matches!(&**self.role.load(), Role::Reader(follower) if follower.is_replaced())
    }

    /// The directory that was last read.
    pub(crate) fn directory(&self) -> Directory {
        self.role.load().directory().clone()
    }

    /// The up-to-date role, unless this handle may not write: it is read-only, or its index has been replaced.
    fn writable_role(&self) -> Result<Arc<Role>> {
        if self.options.read_only {
            refuse!("{}: the index was opened read-only", printable(self.directory().path()));
        }
        self.workers.pools.check_process()?;
        let role = self.current_role()?;
        if let Role::Reader(follower) = &*role {
            follower.check_original()?;
        }
        Ok(role)
    }

    /// The version to check a write against, before the write lock is taken for it.
    pub(crate) fn writable_version(&self) -> Result<Arc<Version>> {
        self.checked_version(&*self.writable_role()?)
    }

    /// A writer for one call. Unless this handle is the writer already, the write lock is released when it is dropped.
    pub(crate) fn borrow_writer(&self) -> Result<Arc<Writer>> {
        let role = self.writable_role()?;
        let follower = match &*role {
            Role::Writer(writer, _) => return Ok(writer.clone()),
            Role::Reader(follower) => follower,
        };
        let mut borrowed = locked(&self.borrowed);
        if let Some(writer) = borrowed.upgrade() {
            return Ok(writer);
        }
        let writer = Arc::new(Writer::open(follower, self.workers.clone(), self.options.progress.clone())?);
        *borrowed = Arc::downgrade(&writer);
        Ok(writer)
    }

    /// Takes the write lock on first use, and holds it until the index is closed or replaced.
    pub(crate) fn writer(&self) -> Result<Arc<Writer>> {
        let writer = self.borrow_writer()?;
        if self.kept_writer().is_none() {
            let _turn = locked(&self.changing_role);
            if let Role::Reader(follower) = &*self.role.load_full() {
                follower.check_original()?;
                self.role.store(Arc::new(Role::Writer(writer.clone(), follower.directory.clone())));
            }
        }
        Ok(writer)
    }

    /// Runs `work` on `writer`. If that fails because the index was replaced, the write lock is released.
    pub(crate) fn using<T>(&self, writer: &Writer, work: impl FnOnce(&Writer) -> Result<T>) -> Result<T> {
        work(writer).map_err(|error| match (self.writable_role(), error) {
            // Another thread found the index replaced, and closed the writer under this one.
            (Err(cause), Error::Interrupted | Error::Internal(_)) => cause,
            (_, error) => error,
        })
    }

    /// The writer, if this handle has written.
    pub(crate) fn kept_writer(&self) -> Option<Arc<Writer>> {
        match &**self.role.load() {
            Role::Reader(_) => None,
            Role::Writer(writer, _) => Some(writer.clone()),
        }
    }
}
