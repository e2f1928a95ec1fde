//! A version's codes, vectors and ids, by explicit reads in place of the memory map.
