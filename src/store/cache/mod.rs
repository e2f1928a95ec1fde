//! Explicit reads of index files, many at a time, through a page cache of bounded size. Searches from disk use them in
//! place of the memory map, whose memory only the system controls and whose read errors kill the process.
