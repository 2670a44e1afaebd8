file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_library(slade_core STATIC ${sources})
target_include_directories(slade_core PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(slade_core
  PUBLIC fmt::fmt Threads::Threads absl::strings absl::flat_hash_map
  PRIVATE spdlog::spdlog OpenSSL::Crypto PkgConfig::liburing PkgConfig::xxhash PkgConfig::clp PkgConfig::zstd ${ROCKSDB_LIBRARY})
if(SLADE_USE_IPSEC_MB AND IPSEC_MB_LIBRARY)
  target_compile_definitions(slade_core PRIVATE SLADE_HAVE_IPSEC_MB)
  target_link_libraries(slade_core PRIVATE ${IPSEC_MB_LIBRARY})
endif()
if(SLADE_HAVE_XXH_DISPATCH)
  target_compile_definitions(slade_core PRIVATE SLADE_HAVE_XXH_DISPATCH)
endif()
