file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_library(slade_replication STATIC ${sources})
target_link_libraries(slade_replication PUBLIC slade_post)
