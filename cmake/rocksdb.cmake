# Finds RocksDB, and refuses a version that SLADE does not support. tests/core/metadata tests each thing that SLADE
# relies on inside it.
#
# From 10.9, max_manifest_file_size=1 no longer gives a new manifest for each change, so a power cut could leave a
# torn one, which RocksDB cannot open.
set(SLADE_OLDEST_ROCKSDB 7.8)
set(SLADE_FIRST_UNSUPPORTED_ROCKSDB 10.9)

find_path(ROCKSDB_INCLUDE_DIRECTORY rocksdb/version.h REQUIRED)
block()
  file(READ ${ROCKSDB_INCLUDE_DIRECTORY}/rocksdb/version.h header)
  string(REGEX MATCH "#define ROCKSDB_MAJOR ([0-9]+).*#define ROCKSDB_MINOR ([0-9]+)" found "${header}")
  set(version ${CMAKE_MATCH_1}.${CMAKE_MATCH_2})
  if(NOT found OR version VERSION_LESS SLADE_OLDEST_ROCKSDB OR version VERSION_GREATER_EQUAL SLADE_FIRST_UNSUPPORTED_ROCKSDB)
    message(FATAL_ERROR "SLADE needs a RocksDB from ${SLADE_OLDEST_ROCKSDB} up to, but not including, "
      "${SLADE_FIRST_UNSUPPORTED_ROCKSDB}. The one in ${ROCKSDB_INCLUDE_DIRECTORY} is ${version}.")
  endif()
endblock()
find_library(ROCKSDB_LIBRARY rocksdb REQUIRED)
