# The whole colcon build. setup.py runs it too, with FOR_WHEEL, for everything but the Python package itself.
cmake_minimum_required(VERSION 3.21)
project(quat_ici_ros LANGUAGES C CXX)

option(FOR_WHEEL "Leave the Python sources, their extension and the command to setuptools" OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

# The ROS wheels export include folders of the machine that built them, which CMake refuses.
get_directory_property(imported_targets IMPORTED_TARGETS)
list(FILTER imported_targets INCLUDE REGEX "__rosidl_generator_py$")
foreach(target IN LISTS imported_targets)
  get_property(folders TARGET ${target} PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
  set_property(TARGET ${target} PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
  foreach(folder IN LISTS folders)
    if(EXISTS "${folder}")
      set_property(TARGET ${target} APPEND PROPERTY INTERFACE_INCLUDE_DIRECTORIES "${folder}")
    endif()
  endforeach()
endforeach()

file(GLOB messages CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" msg/*.msg)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages} DEPENDENCIES builtin_interfaces std_msgs)

# Nor may ours export Python's and numpy's: they are this machine's, and CMake refuses those of a .venv in the checkout.
if(TARGET ${PROJECT_NAME}__rosidl_generator_py)
  get_property(folders TARGET ${PROJECT_NAME}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
  list(TRANSFORM folders REPLACE "^(/.*)" "$<BUILD_INTERFACE:\\1>")
  set_property(TARGET ${PROJECT_NAME}__rosidl_generator_py PROPERTY INTERFACE_INCLUDE_DIRECTORIES "${folders}")
endif()

function(install_files files destination)
  foreach(file IN LISTS files)
    get_filename_component(folder "${file}" DIRECTORY)
    install(FILES "${file}" DESTINATION "${destination}/${folder}")
  endforeach()
endfunction()

function(install_executable name module destination)
  configure_file(cmake/executable.py.in "executables/${name}" @ONLY FILE_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  install(PROGRAMS "${PROJECT_BINARY_DIR}/executables/${name}" DESTINATION "${destination}")
endfunction()

file(GLOB_RECURSE shared_files CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" config/* launch/*.py)
install_files("${shared_files}" "share/${PROJECT_NAME}")

if(FOR_WHEEL)
  set(SHEBANG "/usr/bin/env python3")
else()
  find_package(Python3 REQUIRED COMPONENTS Interpreter Development.Module)
  set(SHEBANG "${Python3_EXECUTABLE}")
  install_executable(quat-ici cli.main bin)

  # rosidl has claimed the Python package's name, so the sources are laid into the package that it generated.
  # What an editable install left in the checkout stays behind.
  file(GLOB_RECURSE sources RELATIVE "${PROJECT_SOURCE_DIR}" ${PROJECT_NAME}/*)
  list(FILTER sources EXCLUDE REGEX "^${PROJECT_NAME}/msg/|\\.(c|h|pyc|so)$")
  file(GLOB_RECURSE watched_for_new_modules CONFIGURE_DEPENDS ${PROJECT_NAME}/*.py)
  install_files("${sources}" "${PYTHON_INSTALL_DIR}")

  file(GLOB kernels CONFIGURE_DEPENDS ${PROJECT_NAME}/native/*.c)
  Python3_add_library(_kernels MODULE WITH_SOABI ${kernels})
  target_compile_options(_kernels PRIVATE -O3 -fno-math-errno)
  set_target_properties(_kernels PROPERTIES C_VISIBILITY_PRESET hidden)
  install(TARGETS _kernels DESTINATION "${PYTHON_INSTALL_DIR}/${PROJECT_NAME}/native")
endif()

foreach(node estimator onboard simulator visualiser)
  install_executable(${node} nodes.${node} "lib/${PROJECT_NAME}")
endforeach()

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  # Away from the checkout, so that the installed package is the one imported. The install tests need PyPI.
  ament_add_pytest_test(pytest test TIMEOUT 3600 WORKING_DIRECTORY "${PROJECT_BINARY_DIR}"
    ENV QUAT_ICI_UNDER_COLCON=1)
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
