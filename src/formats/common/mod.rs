//! What all formats share: opening and creating files, format detection, error messages, the rules for column names and
//! ids, and the traits that a format implements.

mod atomic_file;
mod binary_file;
mod cells;
mod column_names;
mod declared;
mod format;
mod id;
mod id_column;
mod input_file;
mod message;
mod neighbor_table;
mod number;
mod options;
mod source;
mod warnings;

pub(crate) use self::atomic_file::*;
pub(crate) use self::binary_file::*;
pub(crate) use self::cells::*;
pub(crate) use self::column_names::*;
pub(crate) use self::declared::*;
pub(crate) use self::format::*;
pub(crate) use self::id::*;
pub(crate) use self::id_column::*;
pub(crate) use self::input_file::*;
pub(crate) use self::message::*;
pub(crate) use self::neighbor_table::*;
pub(crate) use self::number::*;
pub(crate) use self::options::*;
pub(crate) use self::source::*;
pub(crate) use self::warnings::*;
