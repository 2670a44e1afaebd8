file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_library(slade_vhost STATIC ${sources})
target_link_libraries(slade_vhost PUBLIC slade_disk)
