file(GLOB sources CONFIGURE_DEPENDS *.cc)
add_library(slade_nbd STATIC ${sources})
target_link_libraries(slade_nbd PUBLIC slade_disk PRIVATE OpenSSL::SSL)
