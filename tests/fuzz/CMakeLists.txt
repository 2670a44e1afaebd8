add_custom_target(fuzzers)
set(image_corpus ${PROJECT_BINARY_DIR}/image-corpus)
# A zstd or xz stream may ask for a window of gigabytes, which it then does not touch.
set(image_arguments -malloc_limit_mb=8192 ${image_corpus})
# Each of its runs sets up a whole connection.
set(vhost_arguments -runs=5000 -len_control=0 -max_len=256)
foreach(name nbd vhost control records trace image stream)
  add_executable(${name}_fuzzer ${name}_fuzzer.cc ../support/basics.cc)
  target_link_libraries(${name}_fuzzer PRIVATE slade_daemon slade_ctl)
  target_link_options(${name}_fuzzer PRIVATE -fsanitize=fuzzer)
  add_dependencies(fuzzers ${name}_fuzzer)
  # Leaks are looked for only at the exit: before it, only the kernel points at a coroutine in io_uring.
  add_test(NAME Fuzz.${name} COMMAND ${name}_fuzzer -seed=1 -runs=30000 -timeout=120 -detect_leaks=0 -dict=${CMAKE_CURRENT_SOURCE_DIR}/words.dict ${${name}_arguments})
endforeach()
target_sources(vhost_fuzzer PRIVATE ../support/vhost_client.cc)

add_test(NAME Fuzz.image_corpus COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/make-image-corpus ${image_corpus})
set_tests_properties(Fuzz.image_corpus PROPERTIES FIXTURES_SETUP image_corpus)
set_tests_properties(Fuzz.image PROPERTIES FIXTURES_REQUIRED image_corpus)
