# One process for all of them, since they share a cluster.
file(GLOB sources CONFIGURE_DEPENDS *_test.cc)
add_executable(ceph_tests EXCLUDE_FROM_ALL ${sources})
add_dependencies(system_tests ceph_tests)
target_link_libraries(ceph_tests PRIVATE slade_test_support GTest::gtest_main)
target_compile_options(ceph_tests PRIVATE -O0)
add_dependencies(ceph_tests sladed sladectl)
add_test(NAME Ceph.AgainstARealCluster COMMAND ceph_tests)
set_tests_properties(Ceph.AgainstARealCluster PROPERTIES
  LABELS system TIMEOUT 1200 RUN_SERIAL ON ENVIRONMENT SLADE_SOURCE_DIR=${PROJECT_SOURCE_DIR})
