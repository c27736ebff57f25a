# A project of its own. It takes an installed tpcm, or with -DTPCM_SOURCE=<checkout> builds the core itself.
cmake_minimum_required(VERSION 3.20)
project(tpcm_example LANGUAGES CXX)

if(TPCM_SOURCE)
  add_subdirectory(${TPCM_SOURCE} tpcm EXCLUDE_FROM_ALL)
else()
  find_package(tpcm REQUIRED)
endif()

foreach(example find_signals score_variants)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE tpcm::core)
endforeach()
