add_library(slade_control_protocol STATIC control_protocol.cc)
target_link_libraries(slade_control_protocol PUBLIC slade_io)

file(GLOB sources CONFIGURE_DEPENDS *.cc)
list(FILTER sources EXCLUDE REGEX "/(main|control_protocol)\\.cc$")
add_library(slade_daemon STATIC ${sources})
target_link_libraries(slade_daemon
  PUBLIC slade_pool slade_ceph slade_nbd slade_vhost slade_replication slade_control_protocol
  PRIVATE nlohmann_json::nlohmann_json tomlplusplus::tomlplusplus PkgConfig::libsystemd ${CIVETWEB_LIBRARY})

add_executable(sladed main.cc)
target_compile_definitions(sladed PRIVATE SLADE_VERSION="${PROJECT_VERSION}")
target_link_libraries(sladed PRIVATE slade_daemon CLI11::CLI11)

# Settings, commands and flags are slow to optimise, and no request passes through them.
target_compile_options(slade_daemon PRIVATE $<$<CONFIG:Release>:-O1>)
target_compile_options(sladed PRIVATE -Og)
