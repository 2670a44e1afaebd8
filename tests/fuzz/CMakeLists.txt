add_custom_target(fuzzers)
foreach(name nbd control records trace)
  add_executable(${name}_fuzzer ${name}_fuzzer.cc ../support/basics.cc)
  target_link_libraries(${name}_fuzzer PRIVATE slade_daemon slade_ctl)
  target_link_options(${name}_fuzzer PRIVATE -fsanitize=fuzzer)
  add_dependencies(fuzzers ${name}_fuzzer)
  # Leaks are looked for only at the exit: before it, only the kernel points at a coroutine in io_uring.
  add_test(NAME Fuzz.${name} COMMAND ${name}_fuzzer -seed=1 -runs=30000 -timeout=120 -detect_leaks=0 -dict=${CMAKE_CURRENT_SOURCE_DIR}/words.dict)
endforeach()
