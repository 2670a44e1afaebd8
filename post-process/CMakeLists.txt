file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.cc)
add_library(slade_post STATIC ${sources})
target_link_libraries(slade_post PUBLIC slade_volume)
